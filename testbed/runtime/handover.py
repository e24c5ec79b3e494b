"""Measures how late a burst can be handed to each radio, and keeps that figure right while an array runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.core.schedule import SYMBOLS_PER_SLOT
from testbed.plan.timeline import Extent
from testbed.runtime.controller import Controller
from testbed.runtime.slot_builder import SlotBuilder
from testbed.runtime.slots import QueuedSlot, SlotResult

SIMULATED_HANDOVER_S = 2.5e-3
_SHORTEST_TRIED_S, _TRIALS, _PAUSE_S = 5e-4, 4, 5e-3
# The handover in use is this many times the shortest that worked. It is raised by as much after a late burst.
_MARGIN = 2.0
# After each burst that is on time, a raised handover falls back by this factor.
_RECOVERY = 0.98
# The time to rotate and copy one antenna's sample. Writing it is left out, since that runs on into the burst.
_SAMPLE_S = 2e-7


def trial_samples(controller: Controller, builder: SlotBuilder) -> int:
    """The length of a trial burst: a whole run of downlink slots, or one slot if the frame has none."""
    capacity = controller.ask(lambda: controller.scheduler.timeline.capacity("D", builder.burst_extent(0)))
    return capacity or controller.job.schedule.numerology.symbol_start(SYMBOLS_PER_SLOT)


def measure_handover(controller: Controller, builder: SlotBuilder) -> list[float | None]:
    """[array radio], the handover that it needs; None if it was late even at half of `lead_s`.

    All antennas send bursts of zeros, handed over ever later, until every radio has missed one in two sets of trials.
    One set would not do, since a single stall of the host would then cost accuracy for as long as an array is open.
    """
    lab, scheduler, count = controller.job.lab, controller.scheduler, trial_samples(controller, builder)
    request = builder.burst([np.zeros(count, np.complex64)] * lab.array_antennas, count)
    needed_s: list[float | None] = [None] * len(builder.array_radios)
    on_time, tried_s = set(builder.array_radios), lab.lead_s / _MARGIN

    def queued() -> list[QueuedSlot]:
        earliest = max(scheduler.time_base.first_start(), scheduler.busy_until) - request.busy.start
        slots, trial = [], replace(request, handover_s=(tried_s,) * len(lab.radios))
        for _ in range(_TRIALS):
            slots.append(scheduler.queue(trial, scheduler.timeline.place("D", Extent(count, request.busy), earliest)))
            # So that each is handed over at its own time, and not early with the one before.
            earliest = slots[-1].busy.stop + round((tried_s + _PAUSE_S) * lab.sample_rate_hz)
        return slots

    def missing() -> set[int]:
        return {radio for slot in controller.ask(queued) for radio in controller.outcome_of(slot).faults}

    while on_time and tried_s >= _SHORTEST_TRIED_S:
        if missed := on_time & missing():
            on_time -= missed & missing()
        for radio in on_time:
            needed_s[radio] = _MARGIN * tried_s
        tried_s /= 2
    return needed_s


class Handover:
    """The handover of each of an array's radios: the lab's `handover_s`, or else as measured and then adapted."""

    def __init__(self, controller: Controller, builder: SlotBuilder) -> None:
        lab = controller.job.lab
        self._lead_s, self._users = lab.lead_s, len(builder.user_radios)
        self._antennas, self._trial_samples = lab.array_antennas, trial_samples(controller, builder)
        # A single radio has no phase to apply, and so gains nothing from a late handover.
        self._is_measured = lab.handover_s is None and not lab.is_simulated and len(builder.array_radios) > 1
        given_s = lab.handover_s or (SIMULATED_HANDOVER_S if lab.is_simulated else lab.lead_s)
        found_s: Sequence[float | None] = [given_s] * len(builder.array_radios)
        if self._is_measured:
            found_s = measure_handover(controller, builder)
        self._least_s = [min(one or lab.lead_s, lab.lead_s) for one in found_s]
        self.now_s = list(self._least_s)

    def of_burst(self, count: int) -> tuple[float, ...]:
        """[radio], users included. A burst longer than the measured ones takes longer to hand over."""
        longer = max(count / self._trial_samples, 1) if self._is_measured else 1
        further_s = (longer - 1) * self._trial_samples * self._antennas * _SAMPLE_S
        own_s = [min(one * longer, one + further_s, self._lead_s) for one in self.now_s]
        return (*own_s, *[max(own_s)] * self._users)

    def note(self, result: SlotResult) -> None:
        for radio, least_s in enumerate(self._least_s if self._is_measured else ()):
            factor = _MARGIN if result.faults.get(radio) in ("late", "underflow") else _RECOVERY
            self.now_s[radio] = min(max(self.now_s[radio] * factor, least_s), self._lead_s)
