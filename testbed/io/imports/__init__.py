"""Other testbeds' raw IQ, turned into soundings."""
