"""Runs an import in a process of its own, since the HDF5 library crashes or never returns on some damaged files."""

import multiprocessing
import os
import resource
import signal
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

import msgspec

from testbed.core.errors import InputError, TestbedError

STUCK_CPU_S, MOST_MEMORY_BYTES = 5.0, 3 * 2**30
_DONE, _REFUSED = b"+", b"-"
_Result = TypeVar("_Result")


def contained(work: Callable[[], _Result], result_type: type[_Result], path: Path) -> _Result:
    """The result of `work`, which reads `path`. It comes back as JSON, so nothing is unpickled."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(work, path, sender))
    with receiver:
        with sender:
            child.start()
        try:
            answer = receiver.recv_bytes()
        except EOFError:
            answer = b""
        except BaseException:
            child.terminate()
            raise
        finally:
            child.join()
    if answer.startswith(_DONE):
        return msgspec.json.decode(answer[1:], type=result_type)
    if answer:
        raise InputError(os.fsdecode(answer[1:]))
    if child.exitcode == -signal.SIGKILL or (child.exitcode or 0) >= 0:
        raise TestbedError(f"The import of {path} was stopped (status {child.exitcode}). Check that memory is free.")
    raise InputError(f"{path} is damaged: the HDF5 library crashed or got stuck on it. Copy it again.")


def _serve(work: Callable[[], object], path: Path, sender: Connection) -> None:
    _limit_memory()
    _end_when_stuck()
    try:
        sender.send_bytes(_DONE + msgspec.json.encode(work()))
    except InputError as error:
        sender.send_bytes(_REFUSED + os.fsencode(str(error)))
    except MemoryError:
        sender.send_bytes(_REFUSED + os.fsencode(f"{path} needs more memory than there is. Give a shorter recording."))
    except KeyboardInterrupt:  # The parent has it too.
        pass


def _limit_memory() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(FileNotFoundError):  # Only Linux tells.
        most = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + MOST_MEMORY_BYTES
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))


def _end_when_stuck() -> None:
    """One timer ends the process, and another keeps putting it off.

    Python runs a handler only between calls into a library. So a long import goes on, and an endless call does not.
    """

    def put_off(*_: object) -> None:
        signal.setitimer(signal.ITIMER_VIRTUAL, STUCK_CPU_S)

    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
    signal.signal(signal.SIGPROF, put_off)
    signal.siginterrupt(signal.SIGPROF, False)
    put_off()
    signal.setitimer(signal.ITIMER_PROF, STUCK_CPU_S / 20, STUCK_CPU_S / 20)
