"""The controller's sockets and local processes. It makes sure that none is left behind."""

import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Self, TypeVar

import zmq

from testbed.bus.keys import ServerKeys, guarding
from testbed.bus.messages import AnyBody, Arrays, Failed, Stopped
from testbed.bus.transport import Message, Outbox, Reader, Socket, bind, new_context, pushing
from testbed.core.errors import InputError, TestbedError
from testbed.core.estimator_registry import import_paths

T = TypeVar("T")

LOCAL_AGENT = "agent"
TIMEOUT_S = 300.0
# In the order in which they stop, each with the time it gets. The recorder has files to finish.
_GRACE_S = {LOCAL_AGENT: 5.0, "worker": 2.0, "recorder": 60.0}
_CHILD = (sys.executable, "-P", "-m", "testbed.runtime.child")
_POLL_MS = 20
# A socket's path must fit in about 100 bytes.
_LONGEST_TEMPORARY_FOLDER = 60


def remote_agent(name: str) -> str:
    """A remote agent's name on the bus. It cannot pass for a local process, whatever it calls itself."""
    return f"agent {name}"


class Interrupted(Exception):
    """The user asked for the run to end."""


class Ended(TestbedError):
    """A local process has exited without reporting an error."""

    def __init__(self, role: str, status: int) -> None:
        super().__init__(
            f"The {role} ended unexpectedly, with status {status}. The rounds recorded so far can be replayed."
        )
        self.role, self.status = role, status


@dataclass(frozen=True)
class Gateway:
    """Where agents and workers that are started by hand connect, and the keys that guard both."""

    listen: str | None = None
    keys: ServerKeys | None = None
    workers: str | None = None


class ProcessSupervisor:
    """Starts a process for each of `roles`. Messages from agents go to `on_agent`, and the rest wait for `take`."""

    def __init__(self, roles: Sequence[str], gateway: Gateway | None = None) -> None:
        self._roles = [role for role in _GRACE_S if role in roles]
        self._gateway = gateway or Gateway()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._mail: dict[str, deque[AnyBody]] = {role: deque() for role in _GRACE_S}
        self._outboxes: dict[str, Outbox] = {}
        self._readers: dict[Socket, Reader] = {}
        self._poller = zmq.Poller()
        self._last_words: list[Stopped] = []
        self.strays = 0
        self.interrupted = False
        self.on_agent: Callable[[str, Message], None] = lambda name, message: None
        self.on_tick: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._noting_interrupts())
            short = len(tempfile.gettempdir().encode()) <= _LONGEST_TEMPORARY_FOLDER
            self._folder = stack.enter_context(tempfile.TemporaryDirectory("", "testbed-", None if short else "/tmp"))
            self._context = new_context()
            stack.callback(self._context.destroy)
            self._local = self._router(Reader())
            self._local.bind(self.address("controller"))
            if self._gateway.listen is not None:
                remote = self._router(Reader(late_joiner=True))
                stack.enter_context(guarding(remote, self._gateway.keys))
                bind(remote, self._gateway.listen, "listen for agents")
            stack.callback(self._end_processes)
            for role in self._roles:
                self._start(role)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start(self, role: str) -> None:
        inbox = [] if role == LOCAL_AGENT else [self.address(role)]
        # The worker imports a user's module only if its command line names it, and never because a message does.
        estimators = import_paths() if role == "worker" else ()
        # Its own group keeps Ctrl-C away from it: the controller ends the processes in order. A session of its own
        # would too, but Linux shares the cores evenly between sessions, whatever their priorities.
        self._processes[role] = subprocess.Popen(
            [*_CHILD, f"testbed.runtime.{role}", self.address("controller"), *inbox, *estimators],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            process_group=0,
        )

    def restart(self, role: str) -> None:
        """Replaces a process that has ended."""
        self._processes[role].communicate()
        self._mail[role].clear()
        self._outboxes.pop(role, None)
        self._start(role)

    @contextmanager
    def _noting_interrupts(self) -> Iterator[None]:
        def note(*_: object) -> None:
            self.interrupted = True

        before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _router(self, reader: Reader) -> Socket:
        socket = self._context.socket(zmq.ROUTER)
        socket.setsockopt(zmq.ROUTER_HANDOVER, 1)  # A restarted process takes its name back.
        self._readers[socket] = reader
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def address(self, name: str) -> str:
        return f"ipc://{self._folder}/{name}"

    def push_to(self, role: str, most_queued: int) -> Outbox:
        return pushing(self._stack.enter_context(self._context.socket(zmq.PUSH)), self.address(role), most_queued)

    def pid(self, role: str) -> int:
        return self._processes[role].pid

    @property
    def messages_lost(self) -> int:
        return sum(one.lost for one in self._counts())

    @property
    def messages_rejected(self) -> int:
        """It includes the `strays`, which were well formed but unexpected."""
        return self.strays + sum(one.rejected for one in self._counts())

    def _counts(self) -> list[Reader | Stopped]:
        return [*self._readers.values(), *self._last_words]

    def send(self, name: str, body: AnyBody, arrays: Arrays = ()) -> None:
        """The process must have sent a message first, since that gives its route."""
        self._outboxes[name].send(body, arrays)

    def take(self, role: str, kind: type[T]) -> T | None:
        found = next((body for body in self._mail[role] if isinstance(body, kind)), None)
        if found is not None:
            self._mail[role].remove(found)
        return found

    def expect(self, role: str, kind: type[T]) -> T:
        return self.wait(lambda: self.take(role, kind), f"the {role}")

    def wait(self, found: Callable[[], T | None], whom: str, timeout_s: float = TIMEOUT_S) -> T:
        """Keep the bus going until `found` gives something. Raises if a local process fails or ends."""
        deadline_s = time.monotonic() + timeout_s
        while not self.interrupted:
            if (result := found()) is not None:
                return result
            ended = [role for role, process in self._processes.items() if process.poll() is not None]
            self._take_mail()
            self._raise_failure()
            if ended:
                raise Ended(ended[0], self._processes[ended[0]].returncode)
            self.on_tick()
            if time.monotonic() > deadline_s:
                raise TestbedError(f"Gave up on {whom} after {timeout_s:.0f} s. Check that all of it is running.")
        raise Interrupted

    def end(self) -> None:
        """End the processes in order, and take in their last messages. A second call does no harm."""
        self.on_agent = lambda name, message: None
        self._end_processes()
        self._take_mail()

    def stop(self) -> list[AnyBody]:
        """`end`, and return the recorder's unread messages. Raises if a process failed."""
        self.end()
        self._raise_failure()
        if (recorder := self._processes.get("recorder")) is not None and recorder.returncode and not self.interrupted:
            raise Ended("recorder", recorder.returncode)
        self._last_words = [body for mail in self._mail.values() for body in mail if isinstance(body, Stopped)]
        return list(self._mail["recorder"])

    def _take_mail(self) -> None:
        """Wait a moment for a message, then take all that have come, so that a backlog does not look like a timeout."""
        timeout_ms = _POLL_MS
        while ready := self._poller.poll(timeout_ms):
            timeout_ms = 0
            for socket, _ in ready:
                route, *frames = socket.recv_multipart()
                if (message := self._readers[socket].read(frames)) is None:
                    continue
                name = route.decode(errors="replace")
                name = name if socket is self._local else remote_agent(name)
                if name not in self._outboxes:
                    self._outboxes[name] = Outbox(socket, route)
                if name.startswith(LOCAL_AGENT):
                    self.on_agent(name, message)
                else:
                    self._mail[name].append(message.body)

    def _raise_failure(self) -> None:
        for role in self._mail:
            if (failure := self.take(role, Failed)) is not None:
                raise (InputError if failure.bad_input else TestbedError)(failure.message)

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
