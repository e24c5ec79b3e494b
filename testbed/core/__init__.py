"""The data types and errors that every other package shares. Private."""
