"""Requests a short scheduler time slice for the threads that forward messages, to lower their latency.

Since Linux 6.12, a thread with a short time slice can preempt a busy thread when it wakes up. Its share of the CPU
does not grow, so the request needs no privileges. Older kernels ignore it.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_SHORTEST_SLICE_NS = 100_000
# The system call number of sched_setattr, which only recent C libraries wrap. That of sched_getattr is one higher.
_SYSTEM_CALL = {"x86_64": 314, "aarch64": 274}.get(platform.machine()) if platform.system() == "Linux" else None


class _Scheduling(ctypes.Structure):
    """Linux's `struct sched_attr`. `slice_ns` is its `sched_runtime`."""

    _fields_ = (
        ("size", ctypes.c_uint32),
        ("policy", ctypes.c_uint32),
        ("flags", ctypes.c_uint64),
        ("nice", ctypes.c_int32),
        ("priority", ctypes.c_uint32),
        ("slice_ns", ctypes.c_uint64),
        ("deadline_ns", ctypes.c_uint64),
        ("period_ns", ctypes.c_uint64),
    )


@contextmanager
def low_latency_threads() -> Iterator[None]:
    """Give a 100 us time slice to every thread that is started inside this block.

    New threads inherit the slice of the calling thread, which gets its own back afterwards. Nothing changes if the user
    has chosen a scheduling policy other than the default.
    """
    call, own = ctypes.CDLL(None).syscall, _Scheduling()
    unknown = _SYSTEM_CALL is None or call(_SYSTEM_CALL + 1, 0, ctypes.byref(own), ctypes.sizeof(own), 0) != 0
    if unknown or own.policy != os.SCHED_OTHER:
        yield
        return
    usual_ns, own.slice_ns = own.slice_ns, _SHORTEST_SLICE_NS
    call(_SYSTEM_CALL, 0, ctypes.byref(own), 0)
    try:
        yield
    finally:
        own.slice_ns = usual_ns
        call(_SYSTEM_CALL, 0, ctypes.byref(own), 0)
