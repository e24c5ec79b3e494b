"""What time it is on the radios' clock, real or simulated, and so what must be ordered now. Times are in samples."""

import math
from collections.abc import Callable
from typing import Protocol

from testbed.config.lab import Lab
from testbed.runtime.array_clock import ClockReading

# A queued burst cannot be cancelled, so none is ordered more than this beyond the lead time.
_HORIZON_S = 0.2


class TimeBase(Protocol):
    is_simulated: bool

    def now(self) -> int: ...

    def window(self) -> tuple[int, float]:
        """What begins before the first of these is too late to order, and what begins after the second is not due."""

    def first_start(self) -> int:
        """The earliest time for a new slot."""

    def available_at(self, round_end: int) -> int:
        """When the calibration that has just come, of a round that ended then, could first be used."""

    def advance_to(self, sample: int) -> None:
        """Let a simulated clock run until then. A real one runs by itself."""


class RealTime:
    """With `has_users_slots`, nothing is ordered over `lead_s` ahead, so that the time beyond stays free."""

    is_simulated = False

    def __init__(self, reading: Callable[[], ClockReading], lab: Lab, rate_hz: float, has_users_slots: bool) -> None:
        self._reading, self._rate_hz, self._lead_s, self._now = reading, rate_hz, lab.lead_s, 0
        self._leads_s = (lab.lead_s / 2, lab.lead_s) if has_users_slots else (lab.lead_s, lab.lead_s + _HORIZON_S)

    def now(self) -> int:
        # A new reading may differ a little from the last, and the clock must not seem to step back.
        self._now = max(self._now, round(self._reading().now_s() * self._rate_hz))
        return self._now

    def _ahead(self, lead_s: float) -> int:
        return self.now() + math.ceil(lead_s * self._rate_hz)

    def window(self) -> tuple[int, float]:
        return self._ahead(self._leads_s[0] + self._reading().uncertainty_s), self._ahead(self._leads_s[1])

    def first_start(self) -> int:
        return max(self._ahead(self._lead_s), self.window()[0])

    def available_at(self, round_end: int) -> int:
        return self.now()

    def advance_to(self, sample: int) -> None:
        pass


class SimulatedTime:
    """A clock that moves only when it is told to, or with `free_running` as fast as rounds can be played.

    With `has_users_slots` it keeps a real host's delays: `lead_s` before a slot, and a calibration's latency.
    """

    is_simulated = True

    def __init__(self, lab: Lab, rate_hz: float, has_users_slots: bool, free_running: bool) -> None:
        self._now, self._free_running = 0, free_running
        self._lead = math.ceil(lab.lead_s * rate_hz) * has_users_slots
        self._latency = round(lab.simulation.host_latency_s * rate_hz)

    def now(self) -> int:
        return self._now

    def window(self) -> tuple[int, float]:
        return 0, math.inf if self._free_running else self._now

    def first_start(self) -> int:
        return self._now + self._lead

    def available_at(self, round_end: int) -> int:
        return round_end + self._latency

    def advance_to(self, sample: int) -> None:
        self._now = max(self._now, sample)
