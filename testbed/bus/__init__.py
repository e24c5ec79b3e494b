"""The bus: the ZeroMQ messages between the processes of a run, and their transport, keys and subscribers. Private."""
