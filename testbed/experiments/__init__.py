"""Sweeps, benchmarks, and the experiments of the five papers. Private."""
