"""Lets the controller's thread keep up while the user's thread computes in Python.

A thread that wants Python's global lock waits for a whole switch interval, 5 ms by default, and the controller gives
the lock up at each of the many system calls in a round. A shorter interval costs other threads nothing meanwhile.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_INTERVAL_S = 5e-5
_lock = threading.Lock()
# The interval that each open array found. The first is the program's own.
_found_s: list[float] = []


@contextmanager
def short_switch_interval() -> Iterator[None]:
    with _lock:
        _found_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_found_s[-1], _INTERVAL_S))
    try:
        yield
    finally:
        with _lock:
            former_s = _found_s.pop()
            if not _found_s:
                sys.setswitchinterval(former_s)
