"""What the agent, the worker and the recorder share: a connection to the controller, and orderly shutdown."""

import math
import select
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from testbed.bus.keys import ClientKeys
from testbed.bus.messages import Failed, Hello, Stopped
from testbed.bus.transport import Message, Outbox, Reader, Socket, connect, new_context, pushing, receive
from testbed.core.errors import InputError, TestbedError
from testbed.runtime.signals import endings

_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
# A handshake also fails when the controller happens to stop in the middle of it.
_MOST_FAILED_HANDSHAKES = 5
_HEARTBEAT_MS = 1000
_FOLLOWING_S = 0.5


class Node:
    """A process or thread on the bus.

    One that the controller has started ends when its `lifeline`, a file descriptor, becomes readable. One with no
    lifeline serves many runs.
    """

    def __init__(
        self,
        name: str,
        controller: str,
        *,
        lifeline: int | None = None,
        is_thread: bool = False,
        inbox: str | None = None,
        queued: int = 1000,
        keys: ClientKeys | None = None,
    ) -> None:
        self.context, self.is_thread, self.is_child = new_context(), is_thread, lifeline is not None
        self.reader = Reader(late_joiner=not self.is_child)
        self.stopping = False
        self._control = self.context.socket(zmq.DEALER)
        self._control.setsockopt(zmq.ROUTING_ID, name.encode())
        self.controller = Outbox(self._control)
        self._sockets = [self._control]
        self._poller = zmq.Poller()
        self._watched: dict[Socket, Callable[[], None]] = {}
        self._lifeline = lifeline
        self._handshakes = None
        self._failed_handshakes = 0
        if self.is_child:
            self._poller.register(self._lifeline, zmq.POLLIN)
        else:
            # Queue no messages for an absent controller, and detect a dead connection by heartbeats.
            self._control.setsockopt(zmq.IMMEDIATE, 1)
            self._control.setsockopt(zmq.HEARTBEAT_IVL, _HEARTBEAT_MS)
            self._control.setsockopt(zmq.HEARTBEAT_TIMEOUT, 5 * _HEARTBEAT_MS)
            self._handshakes = self._control.get_monitor_socket(_REFUSALS | zmq.EVENT_HANDSHAKE_SUCCEEDED)
            self._poller.register(self._handshakes, zmq.POLLIN)
        if keys is not None:
            keys.apply(self._control)
        connect(self._control, controller)
        if inbox is not None:
            self._sockets.append(self.context.socket(zmq.PULL))
            self._sockets[-1].setsockopt(zmq.RCVHWM, queued)
            self._sockets[-1].bind(inbox)
        for socket in self._sockets:
            self._poller.register(socket, zmq.POLLIN)

    def __enter__(self) -> Self:
        if self.is_thread:
            return self

        def leave(*_: object) -> None:
            # An ordinary exit, so that radios and files are closed.
            self._begin_stopping()
            sys.exit(0)

        for number in endings():
            signal.signal(number, leave)
        # An exit inside a finaliser is swallowed. `stopping` still ends the process, so there is nothing to report.
        report = sys.unraisablehook
        sys.unraisablehook = lambda failure: None if failure.exc_type is SystemExit else report(failure)
        return self

    def _begin_stopping(self) -> None:
        """From here on, no signal may cut short the closing of radios and files."""
        for number in () if self.is_thread else endings():
            signal.signal(number, signal.SIG_IGN)
        self.stopping = True

    def __exit__(self, *_: object) -> None:
        self.context.destroy()

    def run_has_ended(self) -> bool:
        """Whether the controller has stopped this child or died. A signal to the child alone does not end the run.

        A service manager signals all the processes at once, so the controller is given a moment to follow.
        """
        return self._lifeline is not None and bool(select.select([self._lifeline], [], [], _FOLLOWING_S)[0])

    def push_to(self, inbox: str, most_queued: int) -> Outbox:
        return pushing(self.context.socket(zmq.PUSH), inbox, most_queued)

    def watch(self, socket: Socket, hear: Callable[[], None]) -> None:
        """`poll` then calls `hear` when the socket has a message."""
        self._watched[socket] = hear
        self._poller.register(socket, zmq.POLLIN)

    def poll(self, timeout_s: float | None = None) -> Message | None:
        """The next message, the controller's first. None if none comes in time, after `hear`, or if `stopping`."""
        timeout_ms = None if timeout_s is None else math.ceil(1000 * max(timeout_s, 0))
        while not self.stopping and (ready := dict(self._poller.poll(timeout_ms))):
            if self._lifeline in ready:
                self._begin_stopping()
            elif self._handshakes is not None and self._handshakes in ready:
                self._note_handshake(recv_monitor_message(self._handshakes)["event"])
            elif (watched := next((socket for socket in self._watched if socket in ready), None)) is not None:
                self._watched[watched]()
                return None
            else:
                socket = next(socket for socket in self._sockets if socket in ready)
                if (message := self.reader.read(receive(socket), local=socket is not self._control)) is not None:
                    return message
        return None

    def _note_handshake(self, event: int) -> None:
        self._failed_handshakes = 0 if event == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._failed_handshakes + 1
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise InputError("The controller does not allow this key. Add its .key file to network.allowed_keys.")
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL or self._failed_handshakes >= _MOST_FAILED_HANDSHAKES:
            raise InputError(
                "The handshake with the controller failed. Check that both ends use keys or neither does, and "
                "that --controller-key is the public half of network.key."
            )

    def messages(self) -> Iterator[Message]:
        while (message := self.poll()) is not None:
            yield message

    def first_order(self) -> Message | None:
        self.controller.send(Hello())
        return self.poll()


def main(role: str, serve: Callable[[Node], None], queued: int = 1000) -> None:
    """Run as the controller's child: the arguments are CONTROLLER [INBOX]. The inbox holds `queued` messages."""
    inbox = sys.argv[2] if len(sys.argv) > 2 else None
    with Node(role, sys.argv[1], lifeline=sys.stdin.fileno(), inbox=inbox, queued=queued) as node:
        serve_and_report(node, serve)


def serve_and_report(node: Node, serve: Callable[[Node], None]) -> None:
    try:
        serve(node)
        node.controller.send(Stopped(node.reader.lost, node.reader.rejected))
    except TestbedError as error:
        node.controller.send(Failed(str(error), isinstance(error, InputError)))
