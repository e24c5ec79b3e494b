"""OFDM, pilots, timing and channel estimation. Private."""
