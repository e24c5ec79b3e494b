"""A device's clock in samples, followed on the host's between readings."""

import time
from fractions import Fraction

from testbed_drivers.hardware.device import Device


class Clock:
    def __init__(self, device: Device, rate_hz: float) -> None:
        self._device, self.rate_hz = device, rate_hz
        self._ns_per_sample = 10**9 / Fraction(rate_hz)
        self._zero_s = 0.0

    def to_ns(self, sample: int) -> int:
        return round(sample * self._ns_per_sample)

    def to_sample(self, time_ns: int) -> int:
        return round(time_ns / self._ns_per_sample)

    def samples_after(self, sample: int, time_ns: int) -> float:
        """How long after `sample` the time is, with its fraction."""
        return float(time_ns / self._ns_per_sample - sample)

    def read(self) -> int:
        time_ns = self._device.now_ns()
        # Taken after the reading, so that a slow one errs towards waiting too long.
        self._zero_s = time.monotonic() - time_ns / 1e9
        return self.to_sample(time_ns)

    def seconds_until(self, sample: int) -> float:
        return self._zero_s + self.to_ns(sample) / 1e9 - time.monotonic()
