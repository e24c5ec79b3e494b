"""What a user sends back in a round trip: the conjugate of each subcarrier that it heard (Raeesi et al.).

In the time domain that is one FFT period of the received signal, conjugated and reversed. The user therefore needs no
FFT and no knowledge of the pilots.
"""

from typing import Self

import msgspec
import numpy as np

from testbed.core.arrays import Real, divide, power
from testbed.core.capture import Capture, peaks_of
from testbed.core.schedule import Schedule, Span
from testbed_drivers.radio import PILOT_RMS, Samples

_LARGEST_PEAK = 0.9


class Echo(msgspec.Struct, frozen=True):
    """Sample n of `burst` is the conjugate of sample `mirror` - n of the period `heard`, `lag` rounds earlier."""

    heard: Span
    burst: Span
    mirror: int
    lag: int

    @classmethod
    def of(cls, schedule: Schedule) -> Self | None:
        if (echo := schedule.echo) is None:
            return None
        first, numerology = schedule.turns[0], schedule.numerology
        mirror = numerology.prefix(echo.symbol) + numerology.prefix(first.symbol) - first.window_sample
        return cls(
            Span(first.burst.start + first.window_sample, numerology.fft_size), echo.burst, mirror, schedule.echo_lag
        )

    def _period(self, capture: Capture, span: Span) -> Samples:
        return capture[:, self.heard.start - span.start : self.heard.stop - span.start]

    def gain(self, capture: Capture, span: Span) -> Real:
        """[channel], the gain that gives the echo the power of a pilot, unless it clips. `capture` covers `span`."""
        period = self._period(capture, span)
        return divide(1, np.maximum(np.sqrt(power(period).mean(axis=1)) / PILOT_RMS, peaks_of(period) / _LARGEST_PEAK))

    def of_capture(self, capture: Capture, span: Span) -> Samples:
        """The echo to send, as [channel, sample]."""
        backwards = self._period(capture, span)[:, (self.mirror - np.arange(self.burst.count)) % self.heard.count]
        return np.ascontiguousarray(backwards.conj() * self.gain(capture, span)[:, None], dtype=np.complex64)
