"""Keeps freed memory in the process. Memory that goes back to the system has to be faulted in again in every round."""

import ctypes
from contextlib import suppress

# glibc's mallopt parameters, and the largest mmap threshold that it accepts.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _LARGEST_BLOCK = -1, -2, -3, 2**25


def keep_freed_memory() -> None:
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_BLOCK)
        mallopt(_M_TOP_PAD, _LARGEST_BLOCK)
