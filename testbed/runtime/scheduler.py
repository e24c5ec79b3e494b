"""Orders each round and each slot from the agents, in order of time and just ahead of it."""

import bisect
import math
from collections import deque

from testbed.bus.messages import Phases, Play, phases_of
from testbed.config.lab import Lab
from testbed.core.calibration import Calibration
from testbed.core.schedule import Schedule
from testbed.plan.frame import turnaround_samples
from testbed.plan.timeline import Timeline
from testbed.runtime.agent_manager import AgentManager
from testbed.runtime.orders import FIRST_ROUNDS
from testbed.runtime.slots import QueuedSlot, SlotRequest
from testbed.runtime.time_base import TimeBase

_RADIO_FRAME_S = 10e-3
# The longest recent latency of a calibration fades by this factor with each further one.
_FADE = 0.95


class Scheduler:
    """Rounds keep to the period's grid. Real radios cannot wait, so frames that come too soon are skipped.

    Attributes:
        ordered: How many rounds have been ordered since `start_rounds`.
        waiting: The slots that are yet to be ordered, in order of time.
        latency_samples: How long after its round's end a calibration has been taking to arrive.
    """

    def __init__(self, agent_manager: AgentManager, lab: Lab, schedule: Schedule, time_base: TimeBase) -> None:
        self._agent_manager, self._lab, self._schedule, self.time_base = agent_manager, lab, schedule, time_base
        self._period, self._rate_hz = schedule.period_samples, schedule.numerology.sample_rate_hz
        self.waiting: list[QueuedSlot] = []
        self.frames_skipped = self.latency_samples = self.busy_until = self._slots = self._slots_until = 0
        # Each calibration with the first sample at which a host could have it.
        self._calibrations: deque[tuple[int, Calibration]] = deque()
        self.start_rounds(0)

    def start_rounds(self, count: float) -> None:
        """Order this many rounds, numbered from 0, on a new grid. No round or slot may be outstanding."""
        self.timeline = Timeline(self._schedule, self.next_frame(), turnaround_samples(self._lab))
        self._rounds, self.ordered, self._next_sample, self._anyone_played = count, 0, 0, True
        self._calibrations.clear()

    def stop_rounds(self) -> None:
        self._rounds = self.ordered

    @property
    def rounds_are_ordered(self) -> bool:
        return self.ordered >= self._rounds

    def next_frame(self, after_sample: int = 0) -> int:
        """The start of the first 10 ms radio frame that can still be ordered, after this sample."""
        frame = round(_RADIO_FRAME_S * self._rate_hz)
        return (max(after_sample, self.busy_until, self.time_base.first_start()) // frame + 1) * frame

    def queue(self, request: SlotRequest, start_sample: int) -> QueuedSlot:
        """Reserve the radios for a slot. Its time must be free."""
        self._slots += 1
        slot = QueuedSlot(request, start_sample, self._slots)
        self.timeline.reserve(slot.busy)
        bisect.insort(self.waiting, slot, key=lambda one: one.busy.start)
        return slot

    def withdraw(self, slot: QueuedSlot) -> bool:
        """False if it is too late, because the slot has been ordered."""
        if is_waiting := slot in self.waiting:
            self.waiting.remove(slot)
            self.timeline.release(slot.busy)
        return is_waiting

    def add(self, calibration: Calibration, round_start: int) -> None:
        """Take a new calibration, and pass its phases to the bursts that remote agents hold."""
        round_end = round_start + self.timeline.round_span.stop
        available = self.time_base.available_at(round_end)
        self.latency_samples = max(available - round_end, round(_FADE * self.latency_samples))
        self._calibrations.append((available, calibration))
        if not self.time_base.is_simulated:
            self._agent_manager.update(lambda: phases_of(calibration))
        # A simulated slot that is ordered later may still need what was the newest at its handover.
        front = (
            min(self.time_base.now(), round_start)
            - round(self._lab.lead_s * self._rate_hz) * self.time_base.is_simulated
        )
        while len(self._calibrations) > 1 and (self._calibrations[1][0] <= front or not self.time_base.is_simulated):
            self._calibrations.popleft()

    def newest(self, sample: float = math.inf) -> Calibration | None:
        """The newest calibration. On a simulated clock, the newest that a host could have by now, or by then."""
        limit = min(sample, self.time_base.now()) if self.time_base.is_simulated else math.inf
        return next((one for available, one in reversed(self._calibrations) if available <= limit), None)

    def order_due(self) -> bool:
        """Send the agents every round and slot that is due. Returns False if one has to wait for earlier rounds."""
        agent_manager, (earliest, latest) = self._agent_manager, self.time_base.window()
        while True:
            wanted = self.timeline.next_round(
                max(self._next_sample, self._slots_until - self.timeline.round_span.start)
            )
            start_sample = wanted if wanted >= earliest else self.timeline.next_round(earliest)
            # With every agent away, one empty round tells subscribers that no coefficient is valid. Then rounds wait.
            has_round = self.ordered < self._rounds and (agent_manager.anyone_playing or self._anyone_played)
            is_starting = self._lab.rounds_ahead is None and self.ordered <= FIRST_ROUNDS
            round_span = self.timeline.round_span.moved(start_sample)
            if self.waiting and not (has_round and round_span.start < self.waiting[0].busy.start):
                if self.waiting[0].busy.start > latest:
                    return True
                if not self._order_slot(self.waiting[0]):
                    return False
            elif not has_round or round_span.start > latest:
                return True
            elif len(agent_manager.unsettled) >= (
                FIRST_ROUNDS if is_starting and 0 in agent_manager.unsettled else self._lab.most_rounds_ahead
            ):
                return False
            else:
                self.frames_skipped += (
                    (start_sample - wanted) // self._period if self.ordered and not is_starting else 0
                )
                self._anyone_played = agent_manager.anyone_playing
                agent_manager.play(Play(self.ordered, start_sample))
                self.ordered, self._next_sample, self.busy_until = self.ordered + 1, start_sample + 1, round_span.stop

    def _order_slot(self, slot: QueuedSlot) -> bool:
        phases = None
        if slot.request.correction is not None:
            handed = slot.busy.start - round(max(slot.request.handover_s) * self._rate_hz)
            ends = (
                play.start_sample + self.timeline.round_span.stop for play in self._agent_manager.unsettled.values()
            )
            if self.time_base.is_simulated and any(self.time_base.available_at(end) <= handed for end in ends):
                return False
            phases = Phases(0.0, None, ()) if (newest := self.newest(handed)) is None else phases_of(newest)
        self.withdraw(slot)
        self.busy_until = self._slots_until = slot.busy.stop
        self._agent_manager.play_slot(slot, phases)
        return True
