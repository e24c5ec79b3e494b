"""Shares a kernel's range between cores.

A pass takes from 50 us up, which is less than a sleeping core may need to wake, or Python's lock to change hands. So
the helper threads live in a kernel of their own, and look for more work for a moment before they sleep. Whoever is
free takes the next part, so a helper that is late holds nothing up, as it would at the barrier of numba's `prange`.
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
# In values of a link on a subcarrier: what is worth waking a helper for, and one part.
_WORK_TO_WAKE, _WORK_PER_PART = 100_000, 1000
_MOST_PARTS = 64
# About a millisecond's worth. A system call slows the core's other hardware thread, so only a few looks give way.
_LOOKS, _GIVE_WAY_EVERY, _NAP_US = 50_000, 1000, 50
_LARGEST_KEPT_LINES = 2**14

# The board's cells. The C library's semaphore takes the last ones.
_LEFT, _FRONT, _BACK, _DONE, _CODE, _ARGUMENTS, _COUNT, _PARTS, _TAKEN, _ASLEEP, _RESTING, _ENDING, _BELL = range(13)
_CELLS = _BELL + 8

_libc = ctypes.PyDLL(None)
_give_way = types.ExternalFunction("sched_yield", types.int32())
_nap = types.ExternalFunction("usleep", types.int32(types.uint32))
_ring, _wait = (types.ExternalFunction(name, types.int32(types.uintp)) for name in ("sem_post", "sem_wait"))


@part
def _take_parts(board: Any, thread: int) -> None:
    """From its own end of the range, so that from pass to pass a core meets the data that it has in its cache."""
    # The job stands until its last part is done, and so is read only once a part has been claimed.
    while peek(board, _LEFT) > 0 and add(board, _LEFT, -1) > 0:
        n = add(board, _BACK, -1) if thread % 2 else add(board, _FRONT, 1)
        count, parts = board[_COUNT], board[_PARTS]
        call(board[_CODE], board[_ARGUMENTS], thread, count * n // parts, count * (n + 1) // parts)
        add(board, _DONE, 1)


@kernel
def _deal(board: Any, code: int, arguments: int, count: int, parts: int) -> None:
    # Another of the program's threads may have the team.
    if parts < 2 or exchange(board, _TAKEN, 1):
        call(code, arguments, 0, 0, count)
        return
    board[_CODE], board[_ARGUMENTS], board[_COUNT], board[_PARTS] = code, arguments, count, parts
    board[_FRONT], board[_BACK], board[_DONE], board[_RESTING] = 0, parts - 1, 0, 0
    exchange(board, _LEFT, parts)
    for _ in range(exchange(board, _ASLEEP, 0)):
        _ring(board[_BELL:].ctypes.data)
    _take_parts(board, 0)
    looks = 0
    while peek(board, _DONE) < parts:
        relax()
        if (looks := looks + 1) > _LOOKS // 4:
            _nap(_NAP_US)
    exchange(board, _TAKEN, 0)


@kernel
def _help(board: Any, thread: int) -> None:
    looks = 0
    while not peek(board, _ENDING):
        if peek(board, _LEFT) > 0:
            _take_parts(board, thread)
            looks = 0
        elif (looks := looks + 1) < _LOOKS and not peek(board, _RESTING):
            relax()
            if looks % _GIVE_WAY_EVERY == 0:
                _give_way()
        else:
            add(board, _ASLEEP, 1)
            _wait(board[_BELL:].ctypes.data)
            looks = 0


class _Team:
    def __init__(self) -> None:
        self.board = np.zeros(_CELLS, dtype=np.int64)
        self._remote_workers: list[threading.Thread] = []
        self._core, self._has_cores, self._starting = -1, False, threading.Lock()
        _libc.sem_init(self._bell, 0, 0)

    @property
    def _bell(self) -> ctypes.c_void_p:
        return ctypes.c_void_p(self.board[_BELL:].ctypes.data)

    def start(self) -> None:
        with self._starting:
            if self._remote_workers or THREADS == 1:
                return
            # Compiled here, where an interrupt can end it.
            _help(np.ones(_CELLS, dtype=np.int64), 0)
            for thread in range(1, THREADS):
                remote_worker = threading.Thread(
                    target=_help, args=(self.board, thread), name="testbed-kernel", daemon=True
                )
                remote_worker.start()
                self._remote_workers.append(remote_worker)

    def gather(self) -> bool:
        """Keeps the helpers off the caller's core, where Linux likes to wake them. False if there is no other."""
        if (core := _libc.sched_getcpu()) != self._core:
            self.start()
            others = os.sched_getaffinity(0) - {core}
            self._core, self._has_cores = core, bool(others and self._remote_workers)
            for remote_worker in self._remote_workers if others else ():
                os.sched_setaffinity(remote_worker.native_id or 0, others)
        return self._has_cores

    def end(self) -> None:
        """Before Python frees the code that they run."""
        self.board[_ENDING] = 1
        for _ in self._remote_workers:
            _libc.sem_post(self._bell)
        for remote_worker in self._remote_workers:
            remote_worker.join()
        self._remote_workers, self._core, self._has_cores = [], -1, False


_team = _Team()
atexit.register(_team.end)
# Threads do not survive a fork.
os.register_at_fork(after_in_child=lambda: _Team.__init__(_team))


def start() -> None:
    """Ahead of the first large pass, which would otherwise wait for it."""
    _team.start()


def rest() -> None:
    """No more work is about to come, so the helpers are to leave their cores to others at once."""
    _team.board[_RESTING] = 1


# Stands for each shared kernel's own, since numba caches no function that is given another.
_body: Any = None


def _dealt(board: Any, count: int, parts: int, arguments: Any) -> None:
    code, held = posted(_body, arguments)
    _deal(board, code, held, count, parts)


class Shared:
    """Marks a kernel whose last arguments are its thread's number, and the first and the stop of a range.

    Call it with the others. The result does not depend on how the range was split.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        dealt = FunctionType(_dealt.__code__, globals() | {"_body": part(function)})
        dealt.__qualname__ = f"{function.__module__}.{function.__name__}"
        self._dealt = kernel(dealt)

    def __call__(self, *arguments: Any, count: int, work: int) -> None:
        """Covers range(count), on as many cores as `work` is worth."""
        if work >= _WORK_TO_WAKE and _team.gather():
            parts = min(count, work // _WORK_PER_PART, _MOST_PARTS)
        else:
            # The passes that follow a small one are small too.
            parts = _team.board[_RESTING] = 1
        self._dealt(_team.board, count, parts, arguments)


@lru_cache(maxsize=32)
def _kept(_caller: int, shape: tuple[int, ...]) -> Floats:
    return lanes(THREADS, *shape)


def scratch(*shape: int) -> Floats:
    """Unset memory [thread, *shape, lane] for one call of a kernel. The next of that shape may be the same memory."""
    return _kept(threading.get_ident(), shape) if math.prod(shape) <= _LARGEST_KEPT_LINES else lanes(THREADS, *shape)
