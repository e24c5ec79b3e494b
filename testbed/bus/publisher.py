"""The socket that subscribers listen to, and the closing message that ends a run's calibrations."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import zmq

from testbed.bus.keys import guarding
from testbed.bus.messages import Work, pack_calibration
from testbed.bus.transport import Outbox, Socket, bind, new_context
from testbed.core.calibration import Calibration, outside_its_run, with_run_end
from testbed.core.run_end import RunEnd

_QUEUED_PER_SUBSCRIBER = 16
# A local socket then takes a calibration in one write. TCP finds its own size, and no longer would.
_LOCAL_BUFFER_BYTES = 2**21
# ZeroMQ tries to reconnect every 100 to 200 ms, and a handshake follows.
_RECONNECT_S = 1.0


@contextmanager
def publishing(context: zmq.Context[Socket], work: Work) -> Iterator[tuple[Outbox, str]]:
    """The outbox to all subscribers, and its address with any wildcard filled in."""
    socket = context.socket(zmq.PUB)
    socket.setsockopt(zmq.SNDHWM, _QUEUED_PER_SUBSCRIBER)
    if work.publish.startswith("ipc://"):
        socket.setsockopt(zmq.SNDBUF, _LOCAL_BUFFER_BYTES)
    with guarding(socket, work.keys):
        yield Outbox(socket), bind(socket, work.publish, "publish")


def announce_closing(subscribers: Outbox, last: Calibration, next_round: int, closed_s: float) -> None:
    """Publish the last calibration again, failed. Every subscriber understands that, whatever its release."""
    closed = outside_its_run(with_run_end(last, RunEnd(closed_s, "fail")))
    subscribers.send(*pack_calibration(next_round, closed))


def announce_for_lost_worker(work: Work, last: Calibration, next_round: int, closed_s: float) -> None:
    """Take over the address of a worker that is gone, and announce the closing once subscribers have reconnected."""
    with new_context() as context, publishing(context, work) as (subscribers, _):
        time.sleep(_RECONNECT_S)
        announce_closing(subscribers, last, next_round, closed_s)
