"""Simulated arrays in this process, and scoring against their truth, which nothing below this package sees."""
