"""The agent: owns a host's radios, plays the rounds that it is given, and streams what they hear."""

from collections import deque

from testbed.live.messages import Capture, Open, Opened, Play, Program, Ready
from testbed.live.node import Node, main
from testbed.live.rack import Rack


def serve(node: Node) -> None:
    for message in node.messages():
        if isinstance(message.body, Open):
            with Rack(message.body) as rack:
                settings = tuple(radio.settings for radio in rack.radios)
                node.controller.send(Opened(settings, max(radio.now() for radio in rack.radios)))
                _play(node, rack)


def _play(node: Node, rack: Rack) -> None:
    loaded = node.poll()
    if loaded is None or not isinstance(program := loaded.body, Program):
        return
    outboxes = [node.push_to(inbox) for inbox in program.inboxes]
    node.controller.send(Ready())
    queued: deque[Play] = deque()
    while not node.stopping:
        # Queue all that has been ordered before waiting on the radios, so that they never run dry.
        if (message := node.poll(wait=not queued)) is not None:
            if isinstance(message.body, Play):
                rack.queue(program, loaded.arrays, message.body.start_sample)
                queued.append(message.body)
        elif not node.stopping:
            play = queued.popleft()
            for radio, heard in enumerate(rack.collect()):
                fault, arrays = (heard, ()) if isinstance(heard, str) else (None, (heard,))
                for outbox in outboxes:
                    outbox.send(Capture(play.round, play.start_sample, radio, fault), arrays)


if __name__ == "__main__":
    main("agent", serve)
