"""Checks the zeros before and after each radio's bursts against its measured transmit delay and settling time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from testbed.core.schedule import Schedule
from testbed.diagnostics.survey import Check
from testbed.phy.burst_timing import BurstTiming
from testbed_drivers.radio import RadioSettings

# The delay is measured at the filters' peak, and their tails come after it.
_LEAST_TAIL_SAMPLES, _AMPLE_TAIL_SAMPLES = 4, 16
_AMPLE_LEAD_IN = 1.25
_ROUND_TO_SAMPLES = 8


def _rounded_up(samples: float) -> int:
    return _ROUND_TO_SAMPLES * math.ceil(samples / _ROUND_TO_SAMPLES)


@dataclass(frozen=True)
class Padding:
    """One radio's `settings` from the lab file, and the worst delay and settling time measured on its channels.

    A transient that ends within `prefix_samples` needs no lead-in, since no FFT reads a cyclic prefix.
    """

    settings: RadioSettings
    prefix_samples: int
    delay_samples: int
    settling_samples: int
    settles: bool

    @classmethod
    def of(cls, settings: RadioSettings, timings: Sequence[BurstTiming], prefix_samples: int) -> "Padding":
        settling = [one.longest_samples if one.settling_samples is None else one.settling_samples for one in timings]
        settles = all(one.settling_samples is not None for one in timings)
        return cls(settings, prefix_samples, max(one.delay_samples for one in timings), max(settling), settles)

    @property
    def cut_samples(self) -> int:
        return max(self.delay_samples + _LEAST_TAIL_SAMPLES - self.settings.burst_padding_samples, 0)

    @property
    def unsettled_samples(self) -> int:
        left = self.settling_samples - self.settings.burst_lead_in_samples
        return left if left > self.prefix_samples else 0

    @property
    def padding_samples(self) -> int:
        """The zeros needed after a burst: the lab file's value if that is enough, else one with a margin."""
        ample = _rounded_up(self.delay_samples + _AMPLE_TAIL_SAMPLES)
        return ample if self.cut_samples else self.settings.burst_padding_samples

    @property
    def lead_in_samples(self) -> int:
        """The zeros needed before a burst: the lab file's value if that is enough, else one with a margin."""
        ample = _rounded_up(_AMPLE_LEAD_IN * self.settling_samples)
        return ample if self.unsettled_samples else self.settings.burst_lead_in_samples


def padding_checks(measured: Sequence[Padding], unmeasured: Sequence[str], schedule: Schedule) -> list[Check]:
    """Too few zeros is a warning, and a failure once the damage reaches the part of a pilot that the FFT reads."""
    if not measured:
        detail = "the test bursts were not heard well enough, or these radios give no means to check it"
        return [Check(name, "skip", detail) for name in ("transmit delay", "settling")]
    turn, rate_hz = schedule.turns[0], schedule.numerology.sample_rate_hz
    after_fft = turn.burst.count - turn.window_sample - schedule.numerology.fft_size
    # Latency may move the FFT half way towards the burst's start before the receiver follows it.
    before_fft = turn.window_sample // 2

    def check(
        name: str, samples: int, lost: list[int], harmless: int, damage: str, key: str, sizes: list[int]
    ) -> Check:
        detail = f"up to {samples} samples, or {samples / rate_hz * 1e6:.1f} us"
        unknown = f" Cannot tell for {', '.join(unmeasured)}." if unmeasured else ""
        if not any(lost):
            return Check(name, "pass", f"{detail}; {key} is enough.{unknown}")
        names = ", ".join(one.settings.name for one, count in zip(measured, lost, strict=True) if count)
        size = max(size for size, count in zip(sizes, lost, strict=True) if count)
        remedy = f"Give {names} {key}: {size}"
        return Check(name, "fail" if max(lost) > harmless else "warn", f"{detail}, so {damage}.{unknown} {remedy}")

    delay = check(
        "transmit delay",
        max(one.delay_samples for one in measured),
        [one.cut_samples for one in measured],
        after_fft,
        "the end of each burst is cut off",
        "burst_padding_samples",
        [one.padding_samples for one in measured],
    )
    if slow := [one for one in measured if not one.settles]:
        detail = (
            f"{', '.join(one.settings.name for one in slow)} had not settled after "
            f"{slow[0].settling_samples / rate_hz * 1e6:.0f} us. Keep the amplifier on; a UBX takes xcvr_mode: TDD."
        )
        return [delay, Check("settling", "fail", detail)]
    settling = check(
        "settling",
        max(one.settling_samples for one in measured),
        [one.unsettled_samples for one in measured],
        before_fft,
        "each burst begins at a wrong gain and phase",
        "burst_lead_in_samples",
        [one.lead_in_samples for one in measured],
    )
    return [delay, settling]
