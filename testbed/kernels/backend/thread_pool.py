"""A low-latency thread pool that splits a kernel's range between cores.

A kernel call can be as short as 50 us, which is less than it may take to wake a core or to hand over Python's global
lock. So the helper threads stay inside compiled code, and spin for a moment before they sleep. Any free thread claims
the next part of the range. A late helper therefore delays nothing, unlike at the barrier of numba's `prange`.
"""

import atexit
import ctypes
import math
import os
import threading
from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np
from numba import types

from testbed.kernels.backend.atomics import add, call, exchange, peek, posted, relax
from testbed.kernels.backend.compiler import Floats, kernel, lanes, part

THREADS = min(len(os.sched_getaffinity(0)), 4)
# The least work worth waking the helpers for, and the work in one part. The unit is one link on one subcarrier.
_WORK_TO_WAKE, _WORK_PER_PART = 100_000, 1000
_MOST_PARTS = 64
# An idle helper polls for about 1 ms. It seldom yields, as a system call slows the core's other hardware thread.
_POLLS, _YIELD_EVERY, _SLEEP_US = 50_000, 1000, 50
_LARGEST_KEPT_LINES = 2**14

# The cells of the control block that the threads share. The C library's semaphore takes the last ones.
_LEFT, _FRONT, _BACK, _DONE, _CODE, _ARGUMENTS, _COUNT, _PARTS = range(8)
_TAKEN, _ASLEEP, _RESTING, _ENDING, _SEMAPHORE = range(8, 13)
_CELLS = _SEMAPHORE + 8

_libc = ctypes.PyDLL(None)
_sched_yield = types.ExternalFunction("sched_yield", types.int32())
_usleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_sem_post, _sem_wait = (types.ExternalFunction(name, types.int32(types.uintp)) for name in ("sem_post", "sem_wait"))


@part
def _take_parts(control: Any, thread: int) -> None:
    """Claim and run parts until none is left. A thread keeps to one end of the range, whose data is in its cache."""
    # The job's cells are stable only until its last part is done, so they are read after a part has been claimed.
    while peek(control, _LEFT) > 0 and add(control, _LEFT, -1) > 0:
        n = add(control, _BACK, -1) if thread % 2 else add(control, _FRONT, 1)
        count, parts = control[_COUNT], control[_PARTS]
        call(control[_CODE], control[_ARGUMENTS], thread, count * n // parts, count * (n + 1) // parts)
        add(control, _DONE, 1)


@kernel
def _dispatch(control: Any, code: int, arguments: int, count: int, parts: int) -> None:
    """Publish a job, wake the helpers, take part in the work, and wait until all of it is done."""
    # If another of the program's threads is using the pool, this one does all its work alone.
    if parts < 2 or exchange(control, _TAKEN, 1):
        call(code, arguments, 0, 0, count)
        return
    control[_CODE], control[_ARGUMENTS], control[_COUNT], control[_PARTS] = code, arguments, count, parts
    control[_FRONT], control[_BACK], control[_DONE], control[_RESTING] = 0, parts - 1, 0, 0
    exchange(control, _LEFT, parts)
    for _ in range(exchange(control, _ASLEEP, 0)):
        _sem_post(control[_SEMAPHORE:].ctypes.data)
    _take_parts(control, 0)
    polls = 0
    while peek(control, _DONE) < parts:
        relax()
        if (polls := polls + 1) > _POLLS // 4:
            _usleep(_SLEEP_US)
    exchange(control, _TAKEN, 0)


@kernel
def _helper_loop(control: Any, thread: int) -> None:
    """A helper thread's main loop: run parts, poll for more, and then sleep on the semaphore."""
    polls = 0
    while not peek(control, _ENDING):
        if peek(control, _LEFT) > 0:
            _take_parts(control, thread)
            polls = 0
        elif (polls := polls + 1) < _POLLS and not peek(control, _RESTING):
            relax()
            if polls % _YIELD_EVERY == 0:
                _sched_yield()
        else:
            add(control, _ASLEEP, 1)
            _sem_wait(control[_SEMAPHORE:].ctypes.data)
            polls = 0


class _ThreadPool:
    """The helper threads and their control block. There is one per process."""

    def __init__(self) -> None:
        self.control = np.zeros(_CELLS, dtype=np.int64)
        self._helpers: list[threading.Thread] = []
        self._core, self._has_cores, self._starting = -1, False, threading.Lock()
        _libc.sem_init(self._semaphore, 0, 0)

    @property
    def _semaphore(self) -> ctypes.c_void_p:
        return ctypes.c_void_p(self.control[_SEMAPHORE:].ctypes.data)

    def start(self) -> None:
        with self._starting:
            if self._helpers or THREADS == 1:
                return
            # This call returns at once. It compiles the loop on the caller's thread, where Ctrl-C can interrupt it.
            _helper_loop(np.ones(_CELLS, dtype=np.int64), 0)
            for thread in range(1, THREADS):
                helper = threading.Thread(
                    target=_helper_loop, args=(self.control, thread), name="testbed-kernel", daemon=True
                )
                helper.start()
                self._helpers.append(helper)

    def pin_helpers(self) -> bool:
        """Pin the helpers away from the caller's core, where Linux tends to wake them. False if there is no other."""
        if (core := _libc.sched_getcpu()) != self._core:
            self.start()
            others = os.sched_getaffinity(0) - {core}
            self._core, self._has_cores = core, bool(others and self._helpers)
            for helper in self._helpers if others else ():
                os.sched_setaffinity(helper.native_id or 0, others)
        return self._has_cores

    def end(self) -> None:
        """Stop the helpers. This must happen before Python frees the code that they run."""
        self.control[_ENDING] = 1
        for _ in self._helpers:
            _libc.sem_post(self._semaphore)
        for helper in self._helpers:
            helper.join()
        self._helpers, self._core, self._has_cores = [], -1, False


_pool = _ThreadPool()
atexit.register(_pool.end)
# Threads do not survive a fork.
os.register_at_fork(after_in_child=lambda: _ThreadPool.__init__(_pool))


def start() -> None:
    """Start the helper threads now, so that the first large kernel call does not wait for them."""
    _pool.start()


def rest() -> None:
    """Tell the helpers that no more work is coming soon, so that they sleep at once and free their cores."""
    _pool.control[_RESTING] = 1


# A placeholder for each parallel kernel's body, since numba cannot cache a function that takes another as argument.
_body: Any = None


def _launch(control: Any, count: int, parts: int, arguments: Any) -> None:
    code, held = posted(_body, arguments)
    _dispatch(control, code, held, count, parts)


class Shared:
    """Decorator that makes a kernel parallel over a range.

    The function's last three arguments are its thread's number and the `first` and `stop` of its part of the range.
    Callers pass only the arguments before those. The result does not depend on how the range was split.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        launch = FunctionType(_launch.__code__, globals() | {"_body": part(function)})
        launch.__qualname__ = f"{function.__module__}.{function.__name__}"
        self._launch = kernel(launch)

    def __call__(self, *arguments: Any, count: int, work: int) -> None:
        """Run the kernel over range(count), on several cores if `work` (links times subcarriers) is large enough."""
        if work >= _WORK_TO_WAKE and _pool.pin_helpers():
            parts = min(count, work // _WORK_PER_PART, _MOST_PARTS)
        else:
            # The calls that follow a small one are small too, so the helpers may sleep.
            parts = _pool.control[_RESTING] = 1
        self._launch(_pool.control, count, parts, arguments)


@lru_cache(maxsize=32)
def _kept(_caller: int, shape: tuple[int, ...]) -> Floats:
    return lanes(THREADS, *shape)


def scratch(*shape: int) -> Floats:
    """Return uninitialised memory [thread, *shape, lane] for one kernel call. The next of that shape may reuse it."""
    return _kept(threading.get_ident(), shape) if math.prod(shape) <= _LARGEST_KEPT_LINES else lanes(THREADS, *shape)
