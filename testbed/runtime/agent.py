"""The agent: owns a host's radios, plays the rounds that the controller orders, and streams the captures.

It sends only finite bursts, each ordered by the controller a moment before. When the controller goes
silent it also mutes and releases the radios, and waits to be set up again.
"""

import time
from collections import deque
from collections.abc import Callable

from testbed.bus.messages import (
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
from testbed.bus.transport import Message, Outbox
from testbed.core.capture import Packed
from testbed.runtime.node import Node, main
from testbed.runtime.radio_group import RadioGroup
from testbed.runtime.tracing import TraceSender
from testbed_drivers.radio import RadioError

WATCHDOG_S = 3.0
_IDLE_S = 0.25


class Agent:
    def __init__(self, node: Node, say: Callable[[str], None] = lambda _: None) -> None:
        self._node, self._say = node, say
        self._radio_group: RadioGroup | None = None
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
        # Queue every ordered round before waiting for a capture, so that the radios' queues never empty.
        if (message := self._node.poll(min(self._next_capture_s(), _IDLE_S))) is not None:
            self._obey(message)
            self._heard_s = time.monotonic()
        elif self._node.stopping:
            pass
        elif self._radio_group is None:
            self._node.controller.send(Hello())
        elif self._next_capture_s() <= 0:
            self._collect(self._radio_group)
        elif time.monotonic() > self._heard_s + WATCHDOG_S:
            self._close("The controller went silent.")

    def _next_capture_s(self) -> float:
        if self._radio_group is None or self._program is None or not self._queued:
            return _IDLE_S
        first = min(span.start for span in self._program[0].captures)
        return self._radio_group.radios[0].seconds_until(self._queued[0].start_sample + first)

    def _obey(self, message: Message) -> None:
        reply, radio_group = self._node.controller.send, self._radio_group
        match message.body:
            case Open() as order:
                self._close("A new run begins.")
                if order.traced:
                    self._trace.begin([request.name for request in order.requests])
                self._radio_group = RadioGroup(order)
                self._say(f"Opened {', '.join(request.name for request in order.requests)}.")
                reply(Opened())
            case Close():
                self._close("The run is over.")
            case _ if radio_group is None:
                reply(Hello())
            case Ping(sent_s):
                first = radio_group.radios[0]
                reply(Pong(sent_s, first.now() / first.settings.sample_rate_hz if self._started else None))
            case Start(clock_s):
                radio_group.start(clock_s)
                self._started, self._trace.at_once = True, False
                self._report_settings(radio_group)
            case SetGains(gains_db) if self._started and not self._queued:
                radio_group.set_gains(gains_db)
                self._report_settings(radio_group)
            case SetPadding(samples) if self._started and not self._queued:
                radio_group.set_padding(samples)
                self._report_settings(radio_group)
            case Program() as program if self._started and not self._queued:
                self._program = program, message.arrays
                for inbox in set(program.inboxes) - set(self._outboxes):
                    self._outboxes[inbox] = self._node.push_to(inbox, program.queued_captures)
                reply(Ready())
            case Play() as play if self._program is not None:
                radio_group.queue(*self._program, play.start_sample, play.round)
                self._queued.append(play)

    def _report_settings(self, radio_group: RadioGroup) -> None:
        self._node.controller.send(
            Started(
                tuple(radio.settings for radio in radio_group.radios),
                tuple(radio.facts for radio in radio_group.radios),
            )
        )

    def _collect(self, radio_group: RadioGroup) -> None:
        if self._program is None:
            return
        play, program = self._queued.popleft(), self._program[0]
        outboxes = [self._outboxes[inbox] for inbox in program.inboxes] or [self._node.controller]
        collected = radio_group.collect()
        self._trace.flush()  # The controller may stop listening once it has the last capture.
        for radio, heard in zip(program.radios, collected, strict=True):
            packed = heard if isinstance(heard, str) else Packed.of(heard) or "malformed"
            for outbox in outboxes:
                outbox.send(*pack_capture(play.round, play.start_sample, radio, packed, program.restarts))

    def _close(self, reason: str) -> None:
        radio_group, self._radio_group, self._started, self._program = self._radio_group, None, False, None
        self._queued.clear()
        if radio_group is not None:
            radio_group.close()
            self._say(f"{reason} Radios released.")
        self._trace.end()


if __name__ == "__main__":
    main("agent", lambda node: Agent(node).serve())
