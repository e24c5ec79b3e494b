"""Starts the local processes, talks to them, and makes sure that none is left behind."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

import zmq

from testbed.live.bus import Outbox, Reader, new_context
from testbed.live.messages import AnyBody, Arrays, Failed, Recorded, Stopped
from testbed.model.errors import InputError, TestbedError

B = TypeVar("B")

# In the order in which they stop, each with the time it gets. The recorder has files to finish.
_GRACE_S = {"agent": 2.0, "worker": 2.0, "recorder": 60.0}
_POLL_MS = 50
# A socket's path must fit in about 100 bytes.
_LONGEST_TEMPORARY_FOLDER = 60


class Interrupted(Exception):
    """The user asked for the run to end."""


class Crew:
    def __init__(self, interrupted: Callable[[], bool]) -> None:
        self._interrupted = interrupted
        short = len(tempfile.gettempdir().encode()) <= _LONGEST_TEMPORARY_FOLDER
        self._folder = tempfile.TemporaryDirectory(prefix="testbed-", dir=None if short else "/tmp")
        self._context = new_context()
        self._control = self._context.socket(zmq.ROUTER)
        self._control.setsockopt(zmq.LINGER, 0)
        self._control.bind(self.address("controller"))
        self._reader = Reader()
        self._outboxes = {role: Outbox(self._control, role.encode()) for role in _GRACE_S}
        self._mail: dict[str, list[AnyBody]] = {role: [] for role in _GRACE_S}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._lost = 0

    def address(self, name: str) -> str:
        return f"ipc://{self._folder.name}/{name}"

    @property
    def messages_lost(self) -> int:
        return self._lost + self._reader.lost

    def __enter__(self) -> Self:
        try:
            for role in _GRACE_S:
                inbox = [] if role == "agent" else [self.address(role)]
                # Its own session keeps Ctrl-C away from it: the controller ends the processes in order.
                self._processes[role] = subprocess.Popen(
                    [sys.executable, "-P", "-m", f"testbed.live.{role}", self.address("controller"), *inbox],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,
                )
        except BaseException:
            self.__exit__()
            raise
        return self

    def send(self, role: str, body: AnyBody, arrays: Arrays = ()) -> None:
        self._outboxes[role].send(body, arrays)

    def expect(self, role: str, kind: type[B], patience_s: float) -> B:
        """The next message of this kind from `role`. Raises if any process fails, ends or stays silent."""
        deadline_s = time.monotonic() + patience_s
        while not self._interrupted():
            for index, body in enumerate(self._mail[role]):
                if isinstance(body, kind):
                    del self._mail[role][index]
                    return body
            ended = [name for name, process in self._processes.items() if process.poll() is not None]
            if not self._take_mail() and ended:
                raise TestbedError(
                    f"The {ended[0]} ended unexpectedly, with status {self._processes[ended[0]].returncode}. "
                    "The rounds recorded so far can be replayed."
                )
            self._raise_failure()
            if time.monotonic() > deadline_s:
                raise TestbedError(f"The {role} was silent for {patience_s:.0f} s. Check the load on this machine.")
        raise Interrupted

    def stop(self) -> list[Recorded]:
        """End the processes in order, and return the rounds that the recorder has yet to be heard on."""
        self._end_processes()
        while self._take_mail():
            pass
        self._raise_failure()
        last_words = [body for mail in self._mail.values() for body in mail]
        self._lost = sum(body.lost for body in last_words if isinstance(body, Stopped))
        return [body for body in last_words if isinstance(body, Recorded)]

    def __exit__(self, *_: object) -> None:
        self._end_processes()
        self._context.destroy()
        self._folder.cleanup()

    def _take_mail(self) -> bool:
        if not self._control.poll(_POLL_MS):
            return False
        role, *frames = self._control.recv_multipart()
        if (message := self._reader.read(frames)) is not None:
            self._mail.get(role.decode(errors="replace"), []).append(message.body)
        return True

    def _raise_failure(self) -> None:
        for body in (body for mail in self._mail.values() for body in mail):
            if isinstance(body, Failed):
                raise (InputError if body.bad_input else TestbedError)(body.message)

    def _end_processes(self) -> None:
        for process in self._processes.values():
            if process.stdin is not None:
                process.stdin.close()
        for role, process in self._processes.items():
            for insist in (process.terminate, process.kill):
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE_S[role])
                insist()
            process.wait()
