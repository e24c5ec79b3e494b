"""Measures a transmitter's delay and settling time over the air, from a test burst with no lead-in or padding.

The burst is one period of a noise-like signal, sent four times. The third period shows what a settled transmitter gives
through this channel, so no channel estimate is needed. With y the received samples and M the period:

    gain(n) = y(n) / y(n + 2 M)         rises to 1 as the transmitter settles
    on(n)   = y(n + 3 M) / y(n + 2 M)   falls to 0 where the amplifier switches off

The FPGA switches the amplifier off when it takes the last sample. The samples still in the transmit chain are lost, so
the length of the missing tail is the transmit delay.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, power
from testbed.core.schedule import Numerology

# A transmitter has settled when its complex gain is this close to the final value: about a degree, or 0.2 dB.
SETTLED = 0.02
_PERIODS = 4
_PERIOD_S, _LEAST_PERIOD_SAMPLES = 200e-6, 1024
_BLOCKS = 96
# The gain has settled when this many blocks in a row are within the tolerance.
_BLOCKS_IN_A_ROW = 4
# In noise the tolerance grows to this many standard deviations. Beyond the widest, the measurement is discarded.
_DEVIATIONS, _WIDEST_TOLERANCE = 4.0, 0.1
_FLATTENING_PASSES = 8


@dataclass(frozen=True)
class BurstTiming:
    """A transmitter's measured delay and settling time.

    `settling_samples` counts from the burst's first sample. It is None if the transmitter has not settled within
    `longest_samples`, the longest time that the burst can measure.
    """

    delay_samples: int
    settling_samples: int | None
    longest_samples: int


def timing_burst(numerology: Numerology) -> Complex:
    """Return the test burst [sample]: unit power, limited to the pilots' band, with a nearly constant envelope."""
    period = _BLOCKS * -(-max(round(_PERIOD_S * numerology.sample_rate_hz), _LEAST_PERIOD_SAMPLES) // _BLOCKS)
    in_band = np.abs(fft.fftfreq(period, 1 / numerology.sample_rate_hz)) <= numerology.bandwidth_hz / 2
    signal = np.exp(2j * np.pi * np.random.default_rng(0).random(period))
    for _ in range(_FLATTENING_PASSES):
        signal = fft.ifft(fft.fft(signal / np.abs(signal)) * in_band)
    return np.tile(signal / np.sqrt(power(signal).mean()), _PERIODS)


def margin_samples(burst: Complex) -> int:
    """Return the margin that a capture needs on each side of the burst. It is also the largest measurable latency."""
    return len(burst) // _PERIODS // 2


def measure_timing(burst: Complex, heard: Sequence[Complex]) -> BurstTiming | None:
    """Measure the delay and settling time, or return None if the captures are too noisy.

    `heard` holds one capture [sample] of `burst` for each listener and round.
    """
    if not heard:
        return None
    period, margin = len(burst) // _PERIODS, margin_samples(burst)
    captures = np.array(heard) - np.mean(heard, axis=1, keepdims=True)
    matched = fft.ifft(fft.fft(captures) * fft.fft(burst, captures.shape[1]).conj())[:, : 2 * margin]
    periods = np.array(
        [capture[start : start + len(burst)] for capture, start in zip(captures, power(matched).argmax(1), strict=True)]
    ).reshape(len(captures), _PERIODS, period)

    def against_settled(index: int, settled_part: slice) -> Complex:
        """Return period `index` times conj(third period) as [sample], summed after removing each capture's CFO."""
        product = periods[:, index] * periods[:, 2].conj()
        return (product * np.exp(-1j * np.angle(product[:, settled_part].sum(axis=1, keepdims=True)))).sum(axis=0)

    energy = power(periods[:, 2]).sum(axis=0).reshape(_BLOCKS, -1).sum(axis=1)
    if not energy.all():
        return None
    gain = against_settled(0, slice(-period // 4, None)).reshape(_BLOCKS, -1).sum(axis=1) / energy
    gain /= gain[-_BLOCKS // 4 :].mean()
    # Noise is estimated from differences between blocks, so that a slow transient is not mistaken for it.
    deviation = np.sqrt(power(np.diff(gain[_BLOCKS // 2 :])).mean() / 2)
    if not (tolerance := max(_DEVIATIONS * deviation, SETTLED)) <= _WIDEST_TOLERANCE:
        return None
    within = np.convolve(np.abs(gain - 1) <= tolerance, np.ones(_BLOCKS_IN_A_ROW), "valid") == _BLOCKS_IN_A_ROW
    settled = np.flatnonzero(within[: _BLOCKS // 2])

    on = against_settled(3, slice(period // 4)).real
    last_on = int(np.cumsum(on - on[: period // 4].mean() / 2).argmax())
    # The burst is followed by one zero, for which the amplifier stays on too.
    return BurstTiming(period - last_on, int(settled[0]) * period // _BLOCKS if len(settled) else None, period // 2)
