"""The radios' time, as the controller knows it from round trips to an agent. The hosts' own clocks play no part."""

import time
from dataclasses import dataclass

# The largest fractional frequency error of a host's clock against the radios' reference.
_WANDER = 2e-4
# Allowance for an agent being delayed while it reads a radio's clock.
_READING_S = 0.005


@dataclass(frozen=True)
class ClockReading:
    """The radios' clock read `clock_s` within `half_trip_s` of `taken_s` on `time.monotonic`."""

    clock_s: float
    taken_s: float
    half_trip_s: float

    @classmethod
    def of(cls, sent_s: float, clock_s: float) -> "ClockReading":
        now_s = time.monotonic()
        return cls(clock_s, (sent_s + now_s) / 2, (now_s - sent_s) / 2)

    @property
    def uncertainty_s(self) -> float:
        return self.half_trip_s + _WANDER * (time.monotonic() - self.taken_s)

    def now_s(self) -> float:
        return self.clock_s + time.monotonic() - self.taken_s

    def disagreement_s(self, other: "ClockReading") -> float:
        """Return the offset between the two clocks, or 0 if it is within the readings' uncertainty."""
        apart_s = abs((self.clock_s - self.taken_s) - (other.clock_s - other.taken_s))
        return apart_s if apart_s > self.uncertainty_s + other.uncertainty_s + _READING_S else 0.0
