"""The processes of a live run: controller, agent, worker and recorder. Private."""
