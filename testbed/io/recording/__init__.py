"""A run's IQ and results on disk."""
