"""Prepares a process for low jitter in its processing time per round."""

import ctypes
import gc
from contextlib import suppress

from threadpoolctl import threadpool_limits

from testbed.core.run_config import RunConfig
from testbed.kernels.backend import thread_pool
from testbed.warm_up import warm_up

# glibc's mallopt parameters, and the largest mmap threshold that it accepts.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _LARGEST_BLOCK = -1, -2, -3, 2**25
# The garbage collector scans this many new objects in far less than a round.
_YOUNG_OBJECTS = 700


def prepare(run_config: RunConfig) -> None:
    threadpool_limits(1)
    warm_up(run_config.method)
    thread_pool.start()
    # Memory that goes back to the system between rounds has to be faulted in again, which takes longer than a round.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_BLOCK)
        mallopt(_M_TOP_PAD, _LARGEST_BLOCK)
    # Else each full collection walks all of numba and scipy, for tens of milliseconds.
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
