"""The child process in which a reader may crash."""

import os
import resource
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.io import contained as module
from testbed.io.contained import contained
from testbed.io.measurements.wanted import Variables

PATH = Path("some.h5")
LOCK = threading.Lock()


def _locked_arrays(value, limits):
    assert LOCK.acquire(timeout=5)
    return {"json": np.full((2, 3), value).T, "names": np.array(["é"])}


def _signalled(number, limits):
    os.kill(os.getpid(), number)


def _too_large(limits):
    limits.memory(2**26)
    return len(bytearray(2**27))


def _broken(limits):
    raise RuntimeError("no such library")


def _one_long_call(limits):
    limits.time_per_call()
    return sum(range(10**9))


def _many_short_calls(limits):
    limits.time_per_call()
    start_s = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    while resource.getrusage(resource.RUSAGE_SELF).ru_utime < start_s + 0.6:
        sum(range(10**4))
    return 1


def test_threads_get_their_own_arrays_while_another_holds_a_lock():
    with LOCK, ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda value: contained(partial(_locked_arrays, value), Variables, PATH), (1j, 2)))
    for value, arrays in zip((1j, 2), results, strict=True):
        np.testing.assert_array_equal(arrays["json"], np.full((3, 2), value), strict=True)
        assert arrays["names"].tolist() == ["é"]


@pytest.mark.parametrize(
    ("reader", "error", "reason"),
    [
        (partial(_signalled, signal.SIGSEGV), testbed.InputError, "some.h5 is damaged"),
        (partial(_signalled, signal.SIGKILL), testbed.TestbedError, "memory is free"),
        (_broken, testbed.InputError, "no such library"),
        (_too_large, MemoryError, None),
    ],
)
def test_the_file_is_blamed_only_for_a_crash(reader, error, reason):
    with pytest.raises(error, match=reason) as raised:
        contained(reader, int, PATH)
    assert raised.type is error


def test_the_watchdog_ends_only_a_long_call_even_if_the_calling_thread_blocks_signals(monkeypatch):
    monkeypatch.setattr(module, "STUCK_CPU_S", 0.3)
    block = partial(signal.pthread_sigmask, signal.SIG_BLOCK, signal.valid_signals())
    with ThreadPoolExecutor(1, initializer=block) as pool:
        assert pool.submit(contained, _many_short_calls, int, PATH).result() == 1
        with pytest.raises(testbed.InputError, match="got stuck"):
            pool.submit(contained, _one_long_call, int, PATH).result()
