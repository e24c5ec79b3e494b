"""Simulated radios that the real SoapySDR and UHD libraries can open. They are for tests, and are not installed.

`plugin.cpp` is a SoapySDR module, which UHD reaches through its bridge to SoapySDR. It passes each call over a Unix
socket to `server`, where one simulation serves every process. `device` and `streams` model the hardware's behaviour,
and `testbed_drivers.sim` simulates the channel and the RF chains.
"""
