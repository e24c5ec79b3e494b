"""Runs a file reader in a child process with limits on memory and processor time.

The HDF5 library crashes or loops on some damaged files, and Python can catch neither. The child is a new interpreter.
A fork would copy the locks that other threads of the user's program hold, and `multiprocessing`'s spawn would run
the user's script again.
"""

import io
import os
import pickle
import resource
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from testbed.core.errors import InputError, TestbedError

STUCK_CPU_S = 5.0
_REFUSED, _OUT_OF_MEMORY = 3, 4  # The child's exit statuses.
_Result = TypeVar("_Result")


class ProcessLimits:
    """The limits that a reader sets on its own process. None is ever raised above the one that it inherited."""

    def __init__(self, stuck_cpu_s: float) -> None:
        self._stuck_cpu_s = stuck_cpu_s
        self._start_bytes: int | None = None
        self._inherited = {kind: resource.getrlimit(kind) for kind in (resource.RLIMIT_AS, resource.RLIMIT_CPU)}
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        # A child inherits the signals that its parent blocked or ignored, and these enforce the time limits.
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        for number in (signal.SIGXCPU, signal.SIGVTALRM):
            signal.signal(number, signal.SIG_DFL)

    def _set(self, kind: int, most: int) -> None:
        soft, hard = self._inherited[kind]
        resource.setrlimit(kind, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))

    def memory(self, extra_bytes: int) -> None:
        """Allow this much address space beyond what was in use at the first call, so load libraries before that."""
        if self._start_bytes is None:
            self._start_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        self._set(resource.RLIMIT_AS, self._start_bytes + extra_bytes)

    def total_time(self, cpu_s: int) -> None:
        """End the process once it has used this much processor time."""
        self._set(resource.RLIMIT_CPU, cpu_s)

    def time_per_call(self) -> None:
        """End the process if one call into a library takes `STUCK_CPU_S`, however long the whole job takes.

        This is a watchdog timer. A second timer's handler resets it, and Python runs handlers only between calls.
        """

        def reset(*_: object) -> None:
            signal.setitimer(signal.ITIMER_VIRTUAL, self._stuck_cpu_s)

        signal.signal(signal.SIGPROF, reset)
        signal.siginterrupt(signal.SIGPROF, False)
        reset()
        signal.setitimer(signal.ITIMER_PROF, self._stuck_cpu_s / 20, self._stuck_cpu_s / 20)


def contained(reader: Callable[[ProcessLimits], _Result], result_type: type[_Result], path: Path) -> _Result:
    """Call `reader` in a child process, and return its result or raise its `InputError` or `MemoryError`.

    `reader` is a module's function, or a `partial` of one, and `path` is the file that it reads. Only this request is
    pickled. The child has read an untrusted file, so its result comes back as JSON and plain arrays.
    """
    # "::" keeps HDF5 from loading the plug-in that a file names as its filter.
    settings = {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((reader, STUCK_CPU_S)),
        capture_output=True,
        env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )
    if child.returncode == _REFUSED:
        raise InputError(os.fsdecode(child.stdout))
    if child.returncode == _OUT_OF_MEMORY:
        raise MemoryError
    if child.returncode > 0:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {child.returncode}"
        raise InputError(f"{path} cannot be read ({cause}). It may be damaged, so copy it again.")
    if -child.returncode in (signal.SIGKILL, signal.SIGTERM):
        raise TestbedError(f"The process that reads {path} was killed. Check that memory is free.")
    if child.returncode:
        raise InputError(f"{path} is damaged: the HDF5 library crashed or got stuck on it. Copy it again.")
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as reply:
        return msgspec.json.decode(reply["json"].tobytes(), type=result_type, dec_hook=lambda _, name: reply[name])


def _main() -> int:
    reader, stuck_cpu_s = pickle.load(sys.stdin.buffer)
    arrays: dict[str, Any] = {}

    def name_of(array: object) -> str:
        name = str(len(arrays))
        arrays[name] = array
        return name

    try:
        document = msgspec.json.encode(reader(ProcessLimits(stuck_cpu_s)), enc_hook=name_of)
        np.savez(sys.stdout.buffer, json=np.frombuffer(document, np.uint8), **arrays)
    except InputError as error:
        sys.stdout.buffer.write(os.fsencode(str(error)))
        return _REFUSED
    except MemoryError:
        return _OUT_OF_MEMORY
    finally:
        # Stop the watchdog. Python restores the default handlers as it exits, and either timer could then kill it.
        for timer in (signal.ITIMER_PROF, signal.ITIMER_VIRTUAL):
            signal.setitimer(timer, 0)
    return 0


if __name__ == "__main__":
    sys.exit(_main())
