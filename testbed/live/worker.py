"""The worker: runs each whole round through the pipeline and publishes the calibration."""

import zmq

from testbed.live.assembler import Assembler
from testbed.live.bus import Outbox
from testbed.live.messages import Capture, Discarded, Ready, Work, pack_calibration
from testbed.live.node import Node, main
from testbed.model.errors import InputError
from testbed.pipeline import Pipeline

_QUEUED_PER_SUBSCRIBER = 16


def serve(node: Node) -> None:
    order = node.poll()
    if order is None or not isinstance(work := order.body, Work):
        return
    socket = node.context.socket(zmq.PUB)
    socket.setsockopt(zmq.SNDHWM, _QUEUED_PER_SUBSCRIBER)
    try:
        socket.bind(work.publish)
    except zmq.ZMQError as error:
        raise InputError(
            f"Cannot publish at {work.publish}: {zmq.strerror(error.errno or 0)}. "
            "Stop the run that holds it, or choose another address."
        ) from error
    subscribers, recorder = Outbox(socket), node.push_to(work.recorder)
    assembler, pipeline = Assembler(work.session), Pipeline(work.session)
    node.controller.send(Ready(socket.getsockopt_string(zmq.LAST_ENDPOINT)))

    for message in node.messages():
        if isinstance(message.body, Capture):
            for round_ in assembler.add(message.body, message.arrays):
                if round_.faults:
                    recorder.send(Discarded(round_.index, round_.faults))
                else:
                    body, arrays = pack_calibration(round_.index, pipeline.process(round_))
                    subscribers.send(body, arrays)
                    recorder.send(body, arrays)


if __name__ == "__main__":
    main("worker", serve)
