"""The physical layer: OFDM, pilots, timing, carrier frequency offset (CFO) and channel estimation. Private."""
