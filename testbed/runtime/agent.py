"""The agent: owns a host's radios, plays the rounds and slots that the controller orders, and returns the captures.

It sends only finite bursts, each ordered by the controller a moment before. When a controller on another host
goes silent it also mutes and releases the radios, and waits to be set up again.
"""

import itertools
import time
from collections.abc import Callable, Sequence

import numpy as np

from testbed.bus.messages import (
    Arrays,
    Close,
    Failed,
    Hello,
    Open,
    Opened,
    Phases,
    Ping,
    Play,
    Played,
    Pong,
    Program,
    Ready,
    SetGains,
    SetPadding,
    Slot,
    Start,
    Started,
    Tune,
    pack_capture,
)
from testbed.bus.transport import Message, Outbox
from testbed.core.capture import Packed
from testbed.core.round_fault import LOST_ON_THE_BUS
from testbed.runtime.heap import keep_freed_memory
from testbed.runtime.node import Node, main
from testbed.runtime.player import Order, Player
from testbed.runtime.radio_group import RadioGroup
from testbed.runtime.tracing import TraceSender
from testbed_drivers.radio import RadioError, Samples

WATCHDOG_S = 3.0
_IDLE_S = 0.25


class Agent:
    def __init__(self, node: Node, say: Callable[[str], None] = lambda _: None) -> None:
        self._node, self._say = node, say
        self._player: Player | None = None
        self._started = False
        self._program: tuple[Program, Arrays] | None = None
        self._outboxes: dict[str, Outbox] = {}
        self._kept: tuple[int, Arrays] | None = None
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
        # Take in every order before waiting for a capture, so that the radios' queues never empty.
        player = self._player
        if (message := self._node.poll(_IDLE_S if player is None else min(player.idle_s(), _IDLE_S))) is not None:
            self._obey(message)
            self._heard_s = time.monotonic()
        elif self._node.stopping:
            pass
        elif player is None:
            self._node.controller.send(Hello())
        elif (collected := player.step()) is not None:
            self._trace.flush()  # The controller may stop listening once it has the last capture.
            self._report(*collected)
        # A local agent learns of the controller's death from its lifeline. So its radios outlast a Ctrl-Z.
        elif time.monotonic() > self._heard_s + WATCHDOG_S and not self._node.is_child:
            self._close("The controller went silent.")

    def _obey(self, message: Message) -> None:
        reply, player = self._node.controller.send, self._player
        match message.body:
            case Open() as order:
                self._close("A new run begins.")
                if order.traced:
                    self._trace.begin([request.name for request in order.requests])
                self._player = Player(RadioGroup(order), order.paced)
                self._say(f"Opened {', '.join(request.name for request in order.requests)}.")
                reply(Opened())
            case Close():
                self._close("The run is over.")
            case _ if player is None:
                reply(Hello())
            case Ping(sent_s):
                first = player.radio_group.radios[0]
                reply(Pong(sent_s, first.now() / first.settings.sample_rate_hz if self._started else None))
            case Start(clock_s):
                player.radio_group.start(clock_s)
                self._started, self._trace.at_once = True, False
                self._report_settings(player.radio_group)
            case SetGains() | SetPadding() | Tune() as order if self._started and player.is_idle:
                self._adjust(player.radio_group, order)
            case Program() as program if self._started and player.is_idle:
                self._program = program, message.arrays
                for inbox in set(program.inboxes) - set(self._outboxes):
                    self._outboxes[inbox] = self._node.push_to(inbox, program.queued_captures)
                reply(Ready())
            case Play(index, start_sample) if self._program is not None:
                player.add(Order(*self._program, start_sample, index))
            case Slot() as slot if self._started:
                self._add_slot(player, slot, message.arrays)
            case Phases() as phases:
                player.update(phases)

    def _add_slot(self, player: Player, slot: Slot, waveforms: Arrays) -> None:
        """A burst that is repeated crosses the bus only once."""
        if slot.waveforms_of is None:
            self._kept = (slot.number, waveforms) if waveforms else self._kept
        elif self._kept is not None and self._kept[0] == slot.waveforms_of:
            waveforms = self._kept[1]
        else:
            self._node.controller.send(Played(slot.number, (LOST_ON_THE_BUS,) * len(slot.program.radios)))
            return
        player.add(Order(slot.program, waveforms, slot.start_sample, slot.round, slot))

    def _adjust(self, radio_group: RadioGroup, order: SetGains | SetPadding | Tune) -> None:
        """If a radio refuses, it stays open, so that the controller can go back to the former setting."""
        try:
            match order:
                case SetGains(gains_db):
                    radio_group.set_gains(gains_db)
                case SetPadding(samples):
                    radio_group.set_padding(samples)
                case Tune(carrier_hz):
                    radio_group.tune(carrier_hz)
        except RadioError as error:
            self._node.controller.send(Failed(str(error), True, error.check))
        else:
            self._report_settings(radio_group)

    def _report_settings(self, radio_group: RadioGroup) -> None:
        self._node.controller.send(
            Started(
                tuple(radio.settings for radio in radio_group.radios),
                tuple(radio.facts for radio in radio_group.radios),
            )
        )

    def _report(self, order: Order, collected: Sequence[Samples | str]) -> None:
        program = order.program
        wanted = [
            (radio, one) for radio, one in zip(program.radios, collected, strict=True) if radio not in program.idle
        ]
        if order.slot is not None:
            faults = tuple(one if isinstance(one, str) else None for one in collected)
            captures = tuple(np.asarray(one, np.complex64) for _, one in wanted if not isinstance(one, str))
            self._node.controller.send(Played(order.slot.number, faults, order.phases, order.withheld), captures)
            return
        # The worker comes first, and gets all its captures before the recorder gets any.
        first, *others = [self._outboxes[inbox] for inbox in program.inboxes] or [self._node.controller]
        messages = []
        for radio, heard in wanted:
            packed = heard if isinstance(heard, str) else Packed.of(heard) or "malformed"
            hops_s = (*order.hops_s, time.monotonic()) if program.inboxes else ()
            messages.append(pack_capture(order.round, order.start_sample, radio, packed, program.restarts, hops_s))
            first.send(*messages[-1])
        for outbox, message in itertools.product(others, messages):
            outbox.send(*message)

    def _close(self, reason: str) -> None:
        player, self._player, self._started, self._program = self._player, None, False, None
        self._kept = None
        if player is not None:
            player.radio_group.close()
            self._say(f"{reason} Radios released.")
        self._trace.end()


def serve(node: Node) -> None:
    Agent(node).serve()


if __name__ == "__main__":
    keep_freed_memory()
    main("agent", serve)
