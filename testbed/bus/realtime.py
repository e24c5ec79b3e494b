"""Threads that pass a message on and sleep again, and so should not wait for a busy thread's turn to end.

From 6.12 Linux lets a thread that asks for short turns interrupt others as it wakes. It gains no larger share of the
cores by that, and so needs no privilege. Older kernels ignore the request.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_SHORTEST_TURN_NS = 100_000
# sched_setattr, which only the newest C libraries wrap. sched_getattr is the next.
_SYSTEM_CALL = {"x86_64": 314, "aarch64": 274}.get(platform.machine()) if platform.system() == "Linux" else None


class _Scheduling(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_uint32),
        ("policy", ctypes.c_uint32),
        ("flags", ctypes.c_uint64),
        ("nice", ctypes.c_int32),
        ("priority", ctypes.c_uint32),
        ("turn_ns", ctypes.c_uint64),
        ("deadline_ns", ctypes.c_uint64),
        ("period_ns", ctypes.c_uint64),
    )


@contextmanager
def low_latency_threads() -> Iterator[None]:
    """Threads that are started inside it keep short turns. A policy that the user has chosen is left alone."""
    call, own = ctypes.CDLL(None).syscall, _Scheduling()
    unknown = _SYSTEM_CALL is None or call(_SYSTEM_CALL + 1, 0, ctypes.byref(own), ctypes.sizeof(own), 0) != 0
    if unknown or own.policy != os.SCHED_OTHER:
        yield
        return
    usual_ns, own.turn_ns = own.turn_ns, _SHORTEST_TURN_NS
    call(_SYSTEM_CALL, 0, ctypes.byref(own), 0)
    try:
        yield
    finally:
        own.turn_ns = usual_ns
        call(_SYSTEM_CALL, 0, ctypes.byref(own), 0)
