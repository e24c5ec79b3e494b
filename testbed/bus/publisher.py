"""The socket that publishes calibrations, and the closing message that tells subscribers that the run has ended."""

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
# Large enough to send a calibration over IPC in one write. It is not set for TCP, where it would disable autotuning.
_LOCAL_BUFFER_BYTES = 2**21
# Time for subscribers to reconnect: ZeroMQ retries every 100 to 200 ms, and a handshake follows.
_RECONNECT_S = 1.0


@contextmanager
def publishing(context: zmq.Context[Socket], work: Work) -> Iterator[tuple[Outbox, str]]:
    """Bind the publishing socket. Yield its outbox, and its address with any wildcard port filled in."""
    socket = context.socket(zmq.PUB)
    socket.setsockopt(zmq.SNDHWM, _QUEUED_PER_SUBSCRIBER)
    if work.publish.startswith("ipc://"):
        socket.setsockopt(zmq.SNDBUF, _LOCAL_BUFFER_BYTES)
    with guarding(socket, work.keys):
        yield Outbox(socket), bind(socket, work.publish, "publish")


def announce_closing(subscribers: Outbox, last: Calibration, next_round: int, closed_s: float) -> None:
    """Publish the last calibration again, with the verdict `fail` and the finding `radios-closed`.

    The closing message is a failed calibration, and not a new type, so that subscribers of every release act on it.
    """
    closed = outside_its_run(with_run_end(last, RunEnd(closed_s, "fail")))
    subscribers.send(*pack_calibration(next_round, closed))


def announce_for_lost_worker(work: Work, last: Calibration, next_round: int, closed_s: float) -> None:
    """Bind the address of a worker that has died, wait for subscribers to reconnect, and send the closing message."""
    with new_context() as context, publishing(context, work) as (subscribers, _):
        time.sleep(_RECONNECT_S)
        announce_closing(subscribers, last, next_round, closed_s)
