"""Files: recordings, measurements, imports from other testbeds, and exports. Private."""
