"""Prepares a process for low jitter in its processing time per round."""

import gc

from threadpoolctl import threadpool_limits

from testbed.core.run_config import RunConfig
from testbed.kernels.backend import thread_pool
from testbed.runtime.heap import keep_freed_memory
from testbed.warm_up import warm_up

# The garbage collector scans this many new objects in far less than a round.
_YOUNG_OBJECTS = 700


def prepare(run_config: RunConfig) -> None:
    threadpool_limits(1)
    warm_up(run_config.method)
    thread_pool.start()
    keep_freed_memory()
    # Else each full collection walks all of numba and scipy, for tens of milliseconds.
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
