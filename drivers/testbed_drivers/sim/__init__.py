"""Simulated radios: time-domain IQ in and out, through a seeded model of chains, oscillators and air."""
