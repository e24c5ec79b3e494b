"""The ZeroMQ messages between the processes, and their transport, keys and subscribers. Private."""
