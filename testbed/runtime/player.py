"""Decides when an agent hands each round or slot to its radios, and when it collects the capture.

Radios take their orders in order of time. A round is handed over at once. A user's burst is held until `handover_s`
before its start, so that it gets the newest phases, and whatever follows it waits behind it.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from testbed.bus.messages import Arrays, Phases, Program, Slot, Withheld
from testbed.core.schedule import Span
from testbed.runtime.late_phase import corrected, why_withheld
from testbed.runtime.radio_group import RadioGroup
from testbed_drivers.radio import Samples

# The agent's waits are rounded up to whole milliseconds.
_WAKING_S = 1e-3
# The longest recent delay of a capture fades by this factor with each further one.
_FADE = 0.95


@dataclass
class Order:
    """A round, or with `slot` a slot. `phases` are the newest that have come for it."""

    program: Program
    waveforms: Arrays
    start_sample: int
    round: int
    slot: Slot | None = None
    phases: Phases | None = None
    withheld: Withheld | None = None

    def __post_init__(self) -> None:
        bursts = (Span(one.start_sample, len(self.waveforms[one.waveform])) for one in self.program.bursts)
        self.busy = Span.around([*self.program.captures, *bursts]).moved(self.start_sample)
        self.first_capture = self.start_sample + min(span.start for span in self.program.captures)


class Player:
    """Unless `paced`, the radios' clock is simulated, and each order is played as soon as the one before is over."""

    def __init__(self, radio_group: RadioGroup, paced: bool) -> None:
        self.radio_group, self._paced = radio_group, paced
        self._held: deque[Order] = deque()
        self._handed: deque[Order] = deque()
        # How long after the end of a round or slot its capture and its bursts' reports have been taking to arrive.
        self._arrival_s = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self._held or self._handed)

    def add(self, order: Order) -> None:
        self._held.append(order)

    def update(self, phases: Phases) -> None:
        for order in self._held:
            order.phases = order.phases and phases

    def idle_s(self) -> float:
        """The time until `step` has something to do."""
        return min(self._until_handover_s(), self._until_capture_s())

    def step(self) -> tuple[Order, Sequence[Samples | str]] | None:
        """Hand over or collect whatever is due. Returns an order that has been collected, with each radio's capture."""
        if self._until_handover_s() <= 0:
            self._hand_over(self._held.popleft())
        elif self._until_capture_s() <= 0:
            # A radio takes one call at a time, so whatever falls due while it is being read must go first.
            left_s = max(self._until_s(self._handed[0].busy.stop), 0)
            if self._until_handover_s() <= left_s + self._arrival_s:
                self._hand_over(self._held.popleft())
                return None
            began_s, collected = time.monotonic(), self.radio_group.collect()
            self._arrival_s = max(time.monotonic() - began_s - left_s, _FADE * self._arrival_s)
            return self._handed.popleft(), collected
        return None

    def _until_s(self, sample: int) -> float:
        return self.radio_group.radios[0].seconds_until(sample) if self._paced else 0.0

    def _until_handover_s(self) -> float:
        if not self._held or (self._handed and not self._paced):
            return math.inf
        if (slot := self._held[0].slot) is None or slot.handover_s is None:
            return 0.0
        return self._until_s(self._held[0].busy.start) - slot.handover_s - _WAKING_S

    def _until_capture_s(self) -> float:
        return self._until_s(self._handed[0].first_capture) if self._handed else math.inf

    def _hand_over(self, order: Order) -> None:
        program, waveforms = order.program, order.waveforms
        if order.slot is not None and (correction := order.slot.correction) is not None and order.phases is not None:
            rate_hz = self.radio_group.radios[0].settings.sample_rate_hz
            order.withheld = why_withheld(order.phases, correction, order.start_sample / rate_hz)
            if order.withheld is None:
                waveforms = corrected(program, waveforms, order.phases, correction, order.start_sample, rate_hz)
            else:
                program = msgspec.structs.replace(program, bursts=())
        self.radio_group.queue(program, waveforms, order.start_sample, order.round)
        order.waveforms = ()
        self._handed.append(order)
