import os
import platform
import re
import threading
from pathlib import Path

import pytest

import testbed


def slices_ns():
    """Return each thread's time slice and niceness."""
    found = {}
    for task in Path("/proc/self/task").iterdir():
        if match := re.search(r"se\.slice\s*:\s*(\d+)", (task / "sched").read_text()):
            found[int(task.name)] = int(match[1]), os.getpriority(os.PRIO_PROCESS, int(task.name))
    return found


@pytest.mark.skipif(
    tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 12) or not Path("/proc/self/sched").exists(),
    reason="This kernel gives all threads the same time slice, or does not show it.",
)
def test_a_subscribers_threads_get_a_short_time_slice_and_its_caller_stays_as_it_was(tmp_path):
    seen = []

    def subscribe():
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)
        seen.append(slices_ns())
        with testbed.Subscriber(f"ipc://{tmp_path}/nobody"):
            seen.append(slices_ns())

    (caller := threading.Thread(target=subscribe)).start()
    caller.join()
    before, during = seen
    assert during[caller.native_id] == before[caller.native_id] != (100_000, 19)
    assert [during[thread] for thread in during.keys() - before.keys()] == [(100_000, 19)] * 3
