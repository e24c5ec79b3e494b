"""The worker: runs each whole round through the pipeline and publishes the calibration."""

import zmq

from testbed.live.assembler import Assembler
from testbed.live.bus import Outbox, bind
from testbed.live.keys import guarding
from testbed.live.messages import Capture, Discarded, Ready, Work, pack_calibration
from testbed.live.node import Node, main
from testbed.pipeline import Pipeline

_QUEUED_PER_SUBSCRIBER = 16


def serve(node: Node) -> None:
    order = node.first_order()
    if order is None or not isinstance(work := order.body, Work):
        return
    socket = node.context.socket(zmq.PUB)
    socket.setsockopt(zmq.SNDHWM, _QUEUED_PER_SUBSCRIBER)
    with guarding(socket, work.keys):
        node.controller.send(Ready(bind(socket, work.publish, "publish")))
        _work(node, work, Outbox(socket))


def _work(node: Node, work: Work, subscribers: Outbox) -> None:
    recorder, assembler, pipeline = node.push_to(work.recorder), Assembler(work.session), Pipeline(work.session)
    for message in node.messages():
        if isinstance(message.body, Capture):
            for round_ in assembler.add(message.body, message.arrays):
                if round_.faults or (calibration := pipeline.process(round_)) is None:
                    recorder.send(Discarded(round_.index, round_.faults))
                else:
                    body, arrays = pack_calibration(round_.index, calibration)
                    subscribers.send(body, arrays)
                    recorder.send(body, arrays)


if __name__ == "__main__":
    main("worker", serve)
