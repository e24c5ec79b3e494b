"""Measures how far each amplifier's compression has moved its coefficient, from the pilots' third-order distortion.

An amplifier turns the pilot x into x + k x |x|^2, where x has unit power. The part of x |x|^2 that is in line with x
changes the gain by k E|x|^4, and cannot be told from the chain's own. The rest stays in the channel fit's residual,
and gives k by least squares.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Real, divide, power
from testbed.core.schedule import Turn
from testbed.phy.delay_fit import Comb, DelayFit
from testbed.phy.pilots import pilot_grid

# Amplifiers are taken to differ by at least this share of their mean compression, until their own shows otherwise.
_LEAST_SPREAD = 0.25
# The third-order term is only the start of an amplifier's curve, and misses this share of the mean.
_MODEL_ERROR = 0.1
# Compression is allowed for if its mean is over this many standard deviations, and over this angle.
_DEVIATIONS, _LEAST_RAD = 4.0, np.radians(0.2)


class Distortion(NamedTuple):
    """One antenna's distortion as one radio hears it. Its error of log f is `matched` / `precision`."""

    antenna: int
    matched: complex
    precision: float


@lru_cache(maxsize=256)
def _third_order(comb: Comb, turn: Turn) -> Complex:
    """Return [sub-comb, step], the spectrum of x |x|^2 / E|x|^4 over that of x. Every cyclic shift has the same."""
    numerology = comb.numerology
    spectrum, pilot = np.zeros(numerology.fft_size, np.complex128), pilot_grid(numerology, turn, comb.index)
    spectrum[numerology.bins] = pilot
    x = fft.ifft(spectrum)
    return comb.subcombs(fft.fft(x * power(x))[None, numerology.bins], pilot)[0] / np.mean(power(x) ** 2)


def distortions(turn: Turn, comb: Comb, fit: DelayFit) -> list[Distortion]:
    """Return the distortion of each port on the comb. Ports that send the same pilot share one measurement."""
    template = fit.left_by(_third_order(comb, turn))
    noise = fit.residual / fit.spare_samples + np.finfo(np.float32).tiny
    matched = np.einsum("pmas,pma,a->s", template.conj(), fit.unexplained, 1 / noise)
    precision = np.einsum("pmas,a->s", power(template), 1 / noise)
    ports = [port for port in turn.ports if port.comb == comb.index]
    sharing = np.bincount([port.shift for port in ports])
    return [
        Distortion(port.antenna, matched[port.shift] / sharing[port.shift], precision[port.shift] / sharing[port.shift])
        for port in ports
    ]


def compression_of(measured: Sequence[Distortion], antennas: int, superposed: bool) -> tuple[Complex, Real] | None:
    """Return each antenna's likeliest error of log f, less the mean of all, and its variance. None if there is none.

    With e and v an antenna's measurement and its variance, m the mean and s^2 the amplifiers' spread about it,

        error = w (e - m),    variance = (1 - w) s^2 + (0.1 |m|)^2,    w = s^2 / (s^2 + v)

    `superposed` pilots give only the mean, so w is 0.
    """
    matched, precision = np.zeros(antennas, np.complex128), np.zeros(antennas)
    for one in measured:
        matched[one.antenna] += one.matched
        precision[one.antenna] += one.precision
    if not (heard := precision > 0).any():
        return None
    each, variance = matched[heard] / precision[heard], 1 / precision[heard]
    # Medians keep one clipping amplifier from widening the error bars of the others.
    weight = 1 / (variance + np.median(power(each)))
    mean = complex(weight @ each / weight.sum())
    least_rad = max(_DEVIATIONS * np.sqrt(weight**2 @ variance) / weight.sum(), _LEAST_RAD)
    stands_out = power(each) > np.maximum(_DEVIATIONS**2 * 2 * variance, _LEAST_RAD**2)
    if abs(mean) < least_rad and not stands_out.any():
        return None
    spread = max(_LEAST_SPREAD**2 * abs(mean) ** 2, float(np.median(power(each - mean) - variance)))
    own_spread = np.maximum(spread, power(each - mean) - _DEVIATIONS**2 * variance)
    share, error = np.zeros(antennas), np.zeros(antennas, np.complex128)
    share[heard] = 0 if superposed else divide(own_spread, own_spread + variance)
    error[heard] = share[heard] * (each - mean)
    return error, (1 - share) * spread + _MODEL_ERROR**2 * abs(mean) ** 2
