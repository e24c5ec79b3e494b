"""SoapySDR's stream flags and error codes, from its Constants.h and Errors.h."""

END_BURST, HAS_TIME = 1 << 1, 1 << 2
TIMEOUT, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -4, -5, -6, -7
