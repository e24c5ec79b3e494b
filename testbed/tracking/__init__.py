"""Estimates and predicts each radio's oscillator phase from round to round. Private."""
