"""Decides when each round is played, and orders it just ahead of time."""

import math

from testbed.bus.messages import Play
from testbed.config.lab import Lab
from testbed.core.schedule import Schedule
from testbed.runtime.agent_manager import AgentManager

# A queued burst cannot be cancelled, so none is ordered more than this beyond the lead time.
_HORIZON_S = 0.2
_RADIO_FRAME_S = 10e-3


class RoundScheduler:
    """Rounds keep to the period's grid. Real radios cannot wait, so frames that come too soon are skipped."""

    def __init__(
        self, agent_manager: AgentManager, lab: Lab, schedule: Schedule, rounds: int, after_sample: int = 0
    ) -> None:
        self._agent_manager, self._lab, self._rounds = agent_manager, lab, rounds
        self._period, self._rate_hz = schedule.period_samples, schedule.numerology.sample_rate_hz
        frame = round(_RADIO_FRAME_S * self._rate_hz)
        self.next_sample = (max(after_sample, self._earliest_sample()) // frame + 1) * frame
        self.ordered = self.frames_skipped = 0
        self._anyone_played = True

    def _earliest_sample(self) -> int:
        if self._lab.is_simulated or (clock := self._agent_manager.clock) is None:
            return 0
        return math.ceil((clock.now_s() + clock.uncertainty_s + self._lab.lead_s) * self._rate_hz)

    def order_due_rounds(self) -> None:
        """Send the agents every round that is due. With `rounds` of 0 there is no last round."""
        agent_manager = self._agent_manager
        while len(agent_manager.unsettled) < self._lab.rounds_ahead and self.ordered < (self._rounds or math.inf):
            # With every agent away, one empty round tells subscribers that no coefficient is valid. Then the run waits.
            if not (agent_manager.anyone_playing or self._anyone_played):
                return
            earliest = self._earliest_sample()
            if not self._lab.is_simulated and self.next_sample > earliest + _HORIZON_S * self._rate_hz:
                return
            skipped = max(-((self.next_sample - earliest) // self._period), 0)
            self.frames_skipped += skipped if self.ordered else 0
            start_sample = self.next_sample + skipped * self._period
            self._anyone_played = agent_manager.anyone_playing
            agent_manager.play(Play(self.ordered, start_sample))
            self.ordered, self.next_sample = self.ordered + 1, start_sample + self._period
