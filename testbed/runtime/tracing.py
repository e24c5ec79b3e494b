"""Sends an agent's trace of vendor calls to the controller, for `testbed check --bundle`."""

import logging
import platform
from collections import deque
from contextlib import suppress
from importlib import metadata

from testbed.bus.messages import Traced
from testbed.bus.transport import Outbox
from testbed_drivers import trace

_PACKAGES = ("ota-testbed", "numpy", "scipy", "numba", "pyzmq")


def versions() -> dict[str, str]:
    """Return the versions of this host's system and packages."""
    found = {"platform": platform.platform(), "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


class TraceSender(logging.Handler):
    """While `at_once`, each line leaves as it is logged, so that a crash in the vendor's library loses none.

    That is safe only until the radios send bursts, as their threads may then log while the agent uses the socket.
    """

    def __init__(self, controller: Outbox) -> None:
        super().__init__()
        self._controller, self.at_once = controller, False
        self._waiting: deque[logging.LogRecord] = deque()

    def begin(self, radios: list[str]) -> None:
        self.at_once = True
        trace.LOG.addHandler(self)
        trace.LOG.setLevel(logging.DEBUG)
        trace.note(None, "versions", radios=radios, result=versions())

    def end(self) -> None:
        self.flush()
        trace.LOG.removeHandler(self)
        trace.LOG.setLevel(logging.NOTSET)

    def emit(self, record: logging.LogRecord) -> None:
        self._waiting.append(record)
        if self.at_once:
            self.flush()

    def flush(self) -> None:
        """Send the waiting lines. A message holds one array, so a line with samples ends its message."""
        lines = []
        while self._waiting:
            lines.append((record := self._waiting.popleft()).getMessage())
            if (samples := getattr(record, "samples", None)) is not None or not self._waiting:
                self._controller.send(Traced(tuple(lines)), () if samples is None else (samples,))
                lines = []
