"""What the agent, the worker and the recorder share: a line to the controller, and a way to end."""

import signal
import sys
from collections.abc import Callable, Iterator

import zmq

from testbed.live.bus import Message, Outbox, Reader, new_context
from testbed.live.messages import Failed, Hello, Stopped
from testbed.model.errors import InputError, TestbedError
from testbed_drivers.radio import RadioError


class Node:
    def __init__(self, role: str, controller: str, inbox: str | None) -> None:
        self.context = new_context()
        self.reader = Reader()
        self._control = self.context.socket(zmq.DEALER)
        self._control.setsockopt(zmq.ROUTING_ID, role.encode())
        self._control.connect(controller)
        self.controller = Outbox(self._control)
        self._sockets = [self._control]
        if inbox is not None:
            self._sockets.append(self.context.socket(zmq.PULL))
            self._sockets[-1].bind(inbox)
        self._poller = zmq.Poller()
        for socket in self._sockets:
            self._poller.register(socket, zmq.POLLIN)
        # The controller closes our standard input to stop us, which also happens however it dies.
        self._poller.register(sys.stdin.fileno(), zmq.POLLIN)
        self.stopping = False
        self.controller.send(Hello(inbox))

    def push_to(self, inbox: str) -> Outbox:
        socket = self.context.socket(zmq.PUSH)
        socket.setsockopt(zmq.LINGER, 0)
        socket.connect(inbox)
        return Outbox(socket)

    def poll(self, wait: bool = True) -> Message | None:
        """The next message, the controller's first. None if there is none, or once `stopping`."""
        while not self.stopping and (ready := dict(self._poller.poll(None if wait else 0))):
            if sys.stdin.fileno() in ready:
                self.stopping = True
                break
            socket = next(socket for socket in self._sockets if socket in ready)
            if (message := self.reader.read(socket.recv_multipart(copy=False))) is not None:
                return message
        return None

    def messages(self) -> Iterator[Message]:
        while (message := self.poll()) is not None:
            yield message


def main(role: str, serve: Callable[[Node], None]) -> None:
    """Run as `python -m MODULE CONTROLLER [INBOX]`."""
    # An ordinary exit, so that radios and files are closed on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    node = Node(role, sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else None)
    try:
        serve(node)
        node.controller.send(Stopped(node.reader.lost))
    except (TestbedError, RadioError) as error:
        node.controller.send(Failed(str(error), isinstance(error, InputError)))
    finally:
        node.context.destroy()
