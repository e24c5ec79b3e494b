"""Decides when an agent hands each round or slot to its radios, and when it collects the capture.

Radios take their orders in order of time. A round is handed over at once. A user's burst is held until
`handover_s` before its start, or until the phases have come of the last round that ends before then. Whatever follows
it waits behind it.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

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
_MOST_AWAITED = 1024


@dataclass
class Order:
    """A round, or with `slot` a slot. `phases` are those that its burst was corrected by.

    `hops_s` has the monotonic times at which its captures ended, and at which they had been collected.
    """

    program: Program
    waveforms: Arrays
    start_sample: int
    round: int
    slot: Slot | None = None
    phases: Phases | None = None
    withheld: Withheld | None = None
    is_late: bool = False
    hops_s: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        bursts = (Span(one.start_sample, len(self.waveforms[one.waveform])) for one in self.program.bursts)
        self.busy = Span.around([*self.program.captures, *bursts]).moved(self.start_sample)
        # A real radio's samples must be read as they come. The few of an idle radio can wait.
        spans = zip(self.program.radios, self.program.captures, strict=True)
        starts = (self.start_sample + span.start for radio, span in spans if radio not in self.program.idle)
        self.read_from = min(starts, default=self.busy.stop)


class Player:
    """Unless `paced`, the radios' clock is simulated, and each order is played as soon as the one before is over."""

    def __init__(self, radio_group: RadioGroup, paced: bool) -> None:
        self.radio_group, self._paced = radio_group, paced
        self._held: deque[Order] = deque()
        self._handed: deque[Order] = deque()
        # How long after the end of a round or slot its capture and its bursts' reports have been taking to arrive.
        self._arrival_s = 0.0
        self._phases: Phases | None = None
        # The rounds that have been handed over, and whose phases may yet come.
        self._awaited: deque[Span] = deque(maxlen=_MOST_AWAITED)

    @property
    def is_idle(self) -> bool:
        return not (self._held or self._handed)

    @property
    def _rate_hz(self) -> float:
        return self.radio_group.radios[0].settings.sample_rate_hz

    def add(self, order: Order) -> None:
        self._held.append(order)

    def update(self, phases: Phases) -> None:
        self._phases = _stamped(phases)

    def idle_s(self) -> float:
        """The time until `step` has something to do."""
        return max(min(self._until_handover_s(), self._until_capture_s()), 0.0)

    def step(self) -> tuple[Order, Sequence[Samples | str]] | None:
        """Hand over or collect whatever is due. Returns an order that has been collected, with each radio's capture."""
        is_capture_due = self._until_capture_s() <= 0
        # A radio takes one call at a time, so whatever falls due while it is being read must go first.
        left_s = max(self._until_s(self._handed[0].busy.stop), 0) if is_capture_due else 0.0
        if self._until_handover_s() <= left_s + self._arrival_s * is_capture_due:
            self._hand_over(self._held.popleft())
        elif is_capture_due:
            return self._collect(left_s)
        return None

    def _collect(self, left_s: float) -> tuple[Order, Sequence[Samples | str]]:
        began_s, collected = time.monotonic(), self.radio_group.collect()
        order, now_s = self._handed.popleft(), time.monotonic()
        self._arrival_s = max(now_s - began_s - left_s, _FADE * self._arrival_s)
        if any(isinstance(one, str) for one in collected) and order.busy in self._awaited:
            self._awaited.remove(order.busy)
        order.hops_s = now_s + self._until_s(order.busy.stop), now_s
        return order, ["late"] * len(collected) if order.is_late else collected

    def _until_s(self, sample: int) -> float:
        return self.radio_group.radios[0].seconds_until(sample) if self._paced else 0.0

    def _until_handover_s(self) -> float:
        if not self._held or (self._handed and not self._paced):
            return math.inf
        if (slot := self._held[0].slot) is None or slot.handover_s is None:
            return -math.inf
        due_sample = self._held[0].busy.start - round(slot.handover_s * self._rate_hz)
        until_s = self._until_s(due_sample) - _WAKING_S
        if self._paced and (phases := self._newest_for(slot)) is not None:
            while self._awaited and self._awaited[0].start < phases.time_s * self._rate_hz:
                self._awaited.popleft()
            if not self._awaited or self._awaited[0].stop > due_sample:
                return min(until_s, 0.0)
        return until_s

    def _until_capture_s(self) -> float:
        # The driver's wait is finer than the agent's, and every burst after a round waits for its capture.
        first = (self._until_s(one.read_from) - _WAKING_S * (one.slot is None) for one in islice(self._handed, 2))
        return min(first, default=math.inf)

    def _newest_for(self, slot: Slot) -> Phases | None:
        """The newer of the phases that came with a slot and those that have come alone. None if it takes none."""
        own, alone = slot.phases, self._phases
        return alone if own is not None and alone is not None and alone.time_s >= own.time_s else own

    def _hand_over(self, order: Order) -> None:
        program, waveforms, slot, phases = order.program, order.waveforms, order.slot, None
        if slot is None:
            self._awaited.append(order.busy)
        elif slot.correction is not None and (phases := self._newest_for(slot)) is not None:
            phases = _stamped(phases)
            order.withheld = why_withheld(phases, slot.correction, order.start_sample / self._rate_hz)
            # Correcting a burst that is already too late would only make the next one late too.
            order.is_late = self._until_s(order.busy.start) < 0
            if order.withheld is None and not order.is_late:
                waveforms = corrected(program, waveforms, phases, slot.correction, order.start_sample, self._rate_hz)
            else:
                program = msgspec.structs.replace(program, bursts=())
        self.radio_group.queue(program, waveforms, order.start_sample, order.round)
        order.waveforms, order.phases = (), phases and _stamped(phases)
        self._handed.append(order)


def _stamped(phases: Phases) -> Phases:
    """The phases with the end of one more hop, if their hops are being timed."""
    return msgspec.structs.replace(phases, hops_s=(*phases.hops_s, time.monotonic())) if phases.hops_s else phases
