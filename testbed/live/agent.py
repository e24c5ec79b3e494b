"""The agent: owns a host's radios, plays the rounds that it is given, and streams what they hear.

It sends only finite bursts, each ordered by the controller a moment before. When the controller goes
silent it also mutes and releases the radios, and waits to be set up again.
"""

import time
from collections import deque
from collections.abc import Callable

from testbed.live.bus import Message, Outbox
from testbed.live.messages import (
    Arrays,
    Close,
    Failed,
    Hello,
    Open,
    Opened,
    Ping,
    Play,
    Pong,
    Program,
    Ready,
    SetGains,
    SetPadding,
    Start,
    Started,
    pack_capture,
)
from testbed.live.node import Node, main
from testbed.live.rack import Rack
from testbed.live.tracing import TraceSender
from testbed.model.capture import Packed
from testbed_drivers.radio import RadioError

WATCHDOG_S = 3.0
_IDLE_S = 0.25


class Agent:
    def __init__(self, node: Node, say: Callable[[str], None] = lambda _: None) -> None:
        self._node, self._say = node, say
        self._rack: Rack | None = None
        self._started = False
        self._program: tuple[Program, Arrays] | None = None
        self._outboxes: dict[str, Outbox] = {}
        self._queued: deque[Play] = deque()
        self._heard_s = 0.0
        self._trace = TraceSender(node.controller)

    def serve(self) -> None:
        try:
            while not self._node.stopping:
                try:
                    self._step()
                    self._trace.flush()
                except RadioError as error:
                    self._close(str(error))
                    self._node.controller.send(Failed(str(error), False, error.check))
        finally:
            self._close("Stopping.")

    def _step(self) -> None:
        # All that has been ordered is queued before waiting on the radios, so that they never run dry.
        if (message := self._node.poll(min(self._next_capture_s(), _IDLE_S))) is not None:
            self._obey(message)
            self._heard_s = time.monotonic()
        elif self._node.stopping:
            pass
        elif self._rack is None:
            self._node.controller.send(Hello())
        elif self._next_capture_s() <= 0:
            self._collect(self._rack)
        elif time.monotonic() > self._heard_s + WATCHDOG_S:
            self._close("The controller went silent.")

    def _next_capture_s(self) -> float:
        if self._rack is None or self._program is None or not self._queued:
            return _IDLE_S
        first = min(span.start for span in self._program[0].captures)
        return self._rack.radios[0].seconds_until(self._queued[0].start_sample + first)

    def _obey(self, message: Message) -> None:
        reply, rack = self._node.controller.send, self._rack
        match message.body:
            case Open() as order:
                self._close("A new run begins.")
                if order.traced:
                    self._trace.begin([request.name for request in order.requests])
                self._rack = Rack(order)
                self._say(f"Opened {', '.join(request.name for request in order.requests)}.")
                reply(Opened())
            case Close():
                self._close("The run is over.")
            case _ if rack is None:
                reply(Hello())
            case Ping(sent_s):
                first = rack.radios[0]
                reply(Pong(sent_s, first.now() / first.settings.sample_rate_hz if self._started else None))
            case Start(clock_s):
                rack.start(clock_s)
                self._started, self._trace.at_once = True, False
                self._report_settings(rack)
            case SetGains(gains_db) if self._started and not self._queued:
                rack.set_gains(gains_db)
                self._report_settings(rack)
            case SetPadding(samples) if self._started and not self._queued:
                rack.set_padding(samples)
                self._report_settings(rack)
            case Program() as program if self._started and not self._queued:
                self._program = program, message.arrays
                for inbox in set(program.inboxes) - set(self._outboxes):
                    self._outboxes[inbox] = self._node.push_to(inbox, program.queued_captures)
                reply(Ready())
            case Play() as play if self._program is not None:
                rack.queue(*self._program, play.start_sample, play.round)
                self._queued.append(play)

    def _report_settings(self, rack: Rack) -> None:
        self._node.controller.send(
            Started(tuple(radio.settings for radio in rack.radios), tuple(radio.facts for radio in rack.radios))
        )

    def _collect(self, rack: Rack) -> None:
        if self._program is None:
            return
        play, program = self._queued.popleft(), self._program[0]
        outboxes = [self._outboxes[inbox] for inbox in program.inboxes] or [self._node.controller]
        collected = rack.collect()
        self._trace.flush()  # The controller may stop listening once it has the last capture.
        for radio, heard in zip(program.radios, collected, strict=True):
            packed = heard if isinstance(heard, str) else Packed.of(heard) or "malformed"
            for outbox in outboxes:
                outbox.send(*pack_capture(play.round, play.start_sample, radio, packed, program.restarts))

    def _close(self, reason: str) -> None:
        rack, self._rack, self._started, self._program = self._rack, None, False, None
        self._queued.clear()
        if rack is not None:
            rack.close()
            self._say(f"{reason} Radios released.")
        self._trace.end()


if __name__ == "__main__":
    main("agent", lambda node: Agent(node).serve())
