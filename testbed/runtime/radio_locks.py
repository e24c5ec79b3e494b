"""Keeps a second command on this host off radios that are in use. Opening one again would reset its clock."""

import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from testbed_drivers.hardware.config import parse_args
from testbed_drivers.radio import RadioError, RadioRequest, driver_traits

_NAMING = ("serial", "addr", "name", "resource", "uri", "hostname")


def _names(request: RadioRequest) -> list[str]:
    """Return the device arguments that identify this device, under any driver."""
    args = {key.lower(): value.lower() for key, value in parse_args(request.hardware.get("args", "")).items()}
    return [f"{key}={args[key]}" for key in _NAMING if key in args] or [repr(sorted(args.items()))]


def _lock_file(name: str) -> int:
    path = Path(tempfile.gettempdir(), f"testbed-radio-{hashlib.sha256(name.encode()).hexdigest()[:16]}.lock")
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        return os.open(path, flags | os.O_CREAT, 0o644)
    except PermissionError:  # It is another user's.
        return os.open(path, flags)


@contextmanager
def claiming(requests: Sequence[RadioRequest]) -> Iterator[None]:
    """Lock the real radios. The system frees the locks when this process ends. Raises RadioError if one is taken."""
    with ExitStack() as stack:
        real = [request for request in requests if not driver_traits(request.driver).simulated_clock]
        for name, request in {name: one for one in real for name in _names(one)}.items():
            try:
                stack.callback(os.close, descriptor := _lock_file(name))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RadioError(
                    f"{request.name} ({request.hardware['args']}) is in use by another testbed command on this host. "
                    "Stop that one first.",
                    "devices",
                ) from None
            except OSError:  # With no place for a lock, the vendor's library has to refuse.
                continue
        yield
