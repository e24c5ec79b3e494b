"""Lab files, recordings, soundings files and other testbeds' formats. Private."""
