"""What each command does, from its input files to its summary. Private."""
