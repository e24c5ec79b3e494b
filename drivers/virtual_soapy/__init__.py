"""Simulated radios behind the real SoapySDR library, and through it the real UHD. For tests; not installed.

`plugin.cpp` passes each call over a Unix socket to `server`, where one simulated world serves every
process. `device` and `streams` hold hardware's rules; the physics are those of `testbed_drivers.sim`.
"""
