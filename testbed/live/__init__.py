"""Controller, agent, worker, recorder and their bus. The only place with sockets and processes. Private."""
