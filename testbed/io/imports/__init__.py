"""Converts other testbeds' raw IQ into soundings."""
