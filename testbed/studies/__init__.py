"""Simulated experiments. The only place where an estimate meets the simulator's truth. Private."""
