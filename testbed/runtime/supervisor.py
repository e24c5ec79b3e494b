"""The controller's sockets and local processes. It makes sure that none is left behind."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self, TypeVar, cast

import zmq

from testbed.bus.keys import ServerKeys, guarding
from testbed.bus.messages import AnyBody, Arrays, Failed, Stopped
from testbed.bus.transport import Message, Outbox, Reader, Socket, bind, new_context, pushing
from testbed.core.errors import InputError, TestbedError
from testbed.runtime.children import Child, ChildProcess, ChildThread
from testbed.runtime.socket_folder import socket_folder

T = TypeVar("T")

LOCAL_AGENT = "agent"
TIMEOUT_S = 300.0
# In the order in which they stop, each with the time it gets. The recorder has files to finish.
_GRACE_S = {LOCAL_AGENT: 5.0, "worker": 2.0, "recorder": 60.0}
_POLL_MS, _LONGEST_POLL_S = 10, 1.0


def remote_agent(name: str) -> str:
    """A remote agent's name on the bus. It cannot pass for a local process, whatever it calls itself."""
    return f"agent {name}"


class Interrupted(TestbedError):
    """The user asked for the run to end."""

    def __init__(self) -> None:
        super().__init__("The array has been closed. Open a new one.")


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
    """Starts a process for each of `roles`, or with `in_threads` a thread.

    Messages from agents go to `on_agent`, and the rest wait for `take`. Timeouts go by `running_s`, a clock that
    stands still while the controller is suspended, as by Ctrl-Z.
    """

    def __init__(self, roles: Sequence[str], gateway: Gateway | None = None, in_threads: bool = False) -> None:
        self._roles = [role for role in _GRACE_S if role in roles]
        self._gateway = gateway or Gateway()
        self._kind, self._children = ChildThread if in_threads else ChildProcess, dict[str, Child]()
        self._wake: int | None = None
        self._wake_lock = threading.Lock()
        self._mail: dict[str, deque[Message]] = {role: deque() for role in _GRACE_S}
        self._outboxes: dict[str, Outbox] = {}
        self._readers: dict[Socket, Reader] = {}
        self._poller = zmq.Poller()
        self._last_words: list[Stopped] = []
        self.strays, self.running_s, self._polled_s = 0, 0.0, time.monotonic()
        self.interrupted = False
        self.on_agent: Callable[[str, Message], None] = lambda name, message: None
        self.on_tick: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._wake = os.eventfd(0)
            stack.callback(self._close_wake)
            self._poller.register(self._wake, zmq.POLLIN)
            self._folder = stack.enter_context(socket_folder())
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
        self._children[role] = self._kind(role, [self.address("controller"), self.address(role)])

    def restart(self, role: str) -> None:
        """Replaces a process that has ended."""
        self._children[role].ask_to_stop()
        self._children[role].join(0)
        self._mail[role].clear()
        self._outboxes.pop(role, None)
        self._start(role)

    def interrupt(self) -> None:
        """Make `wait` and `poll` raise Interrupted. It may be called from a signal handler."""
        self.interrupted = True

    def wake(self) -> None:
        """Make `poll` return at once. Any thread may call it."""
        with self._wake_lock:
            if self._wake is not None:
                os.eventfd_write(self._wake, 1)

    def _close_wake(self) -> None:
        with self._wake_lock:
            wake, self._wake = self._wake, None
        if wake is not None:
            os.close(wake)

    def _router(self, reader: Reader) -> Socket:
        socket = self._context.socket(zmq.ROUTER)
        socket.setsockopt(zmq.ROUTER_HANDOVER, 1)  # A restarted process takes its name back.
        self._readers[socket] = reader
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def address(self, name: str) -> str:
        return f"ipc://{self._folder}/{name}"

    def push_to(self, role: str, most_queued: int) -> Outbox:
        outbox = pushing(self._stack.enter_context(self._context.socket(zmq.PUSH)), self.address(role), most_queued)
        self._stack.callback(outbox.release_memory)
        return outbox

    def pid(self, role: str) -> int:
        return self._children[role].pid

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
        message = self.take_message(role, kind)
        return None if message is None else cast(T, message.body)

    def take_message(self, role: str, *kinds: type) -> Message | None:
        """Remove and return a role's oldest message of any of these kinds."""
        for index, message in enumerate(mail := self._mail[role]):
            if isinstance(message.body, kinds):
                del mail[index]
                return message
        return None

    def expect(self, role: str, kind: type[T]) -> T:
        return self.wait(lambda: self.take(role, kind), f"the {role}")

    def wait(self, found: Callable[[], T | None], whom: str, timeout_s: float = TIMEOUT_S) -> T:
        """Keep the bus going until `found` gives something. Raises if a local process fails or ends."""
        deadline_s = self.running_s + timeout_s
        while self.interrupted or (result := found()) is None:
            self.poll()
            if self.running_s > deadline_s:
                raise TestbedError(f"Gave up on {whom} after {timeout_s:.0f} s. Check that all of it is running.")
        return result

    def poll(self) -> None:
        """Wait a moment for messages, and pass them on. Raises if interrupted, or if a local process fails or ends."""
        if self.interrupted:
            raise Interrupted
        before_s, self._polled_s = self._polled_s, time.monotonic()
        self.running_s += min(self._polled_s - before_s, _LONGEST_POLL_S)
        ended = [(role, status) for role, child in self._children.items() if (status := child.status()) is not None]
        self._take_mail()
        self._raise_failure()
        if ended:
            raise Ended(*ended[0])
        self.on_tick()

    def end(self) -> None:
        """End the processes in order, and take in their last messages. A second call does no harm."""
        self.on_agent = lambda name, message: None
        self._end_processes()
        self._take_mail()

    def stop(self) -> None:
        """`end`, and raise if a process failed."""
        self.end()
        self._raise_failure()
        if "recorder" in self._children and (status := self._children["recorder"].status()) and not self.interrupted:
            raise Ended("recorder", status)
        self._last_words = [one.body for mail in self._mail.values() for one in mail if isinstance(one.body, Stopped)]

    def _take_mail(self) -> None:
        """Wait a moment for a message, then take all that have come, so that a backlog does not look like a timeout."""
        timeout_ms = _POLL_MS
        while ready := self._poller.poll(timeout_ms):
            timeout_ms = 0
            for socket, _ in ready:
                if isinstance(socket, int):
                    os.eventfd_read(socket)
                    continue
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
                    self._mail[name].append(message)

    def _raise_failure(self) -> None:
        for role in self._mail:
            if (failure := self.take(role, Failed)) is not None:
                raise (InputError if failure.bad_input else TestbedError)(failure.message)

    def _end_processes(self) -> None:
        for child in self._children.values():
            child.ask_to_stop()
        for role, child in self._children.items():
            child.join(_GRACE_S[role])
