"""Planning: which antennas send which pilot, and when. Private."""
