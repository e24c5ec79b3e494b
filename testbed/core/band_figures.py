"""Three numbers that sum up an antenna's coefficient across the band: its gain, its phase and its delay.

f(frequency) = 10^(gain_db / 20) exp(j (phase - 2 pi frequency delay)), apart from ripple
"""

import numpy as np

from testbed.core.arrays import Complex, Real, divide

# More subcarriers than this add little, since neighbours share their noise.
_MOST_SAMPLES = 300
_LAG_FACTOR = 6


def band_figures(coefficient: Complex, frequency_hz: Real, delay_ns: Real | None = None) -> Real:
    """[3, antenna]: the mean gain in dB, the phase at the carrier in degrees, and the delay in ns. NaN if unknown.

    `coefficient` is [antenna, subcarrier]. Without `delay_ns` the frequencies must be evenly spaced, as those of a run
    are. It is then quick enough to be done in every round.
    """
    refine = delay_ns is None
    if delay_ns is None:
        delay_ns = 1e9 * _delay_by_lags_s(coefficient, frequency_hz)
        step = 1 + len(frequency_hz) // _MOST_SAMPLES
        coefficient, frequency_hz = coefficient[:, ::step], frequency_hz[::step]
    size = np.abs(coefficient)
    known = np.isfinite(size) & (size > 0)
    size, count = np.where(known, size, 1), known.sum(axis=1)
    angle = np.outer(np.nan_to_num(delay_ns), 2e-9 * np.pi * frequency_hz) + np.angle(np.where(known, coefficient, 1))
    angle = (angle % (2 * np.pi)).astype(np.float32)
    flat = (np.cos(angle) + 1j * np.sin(angle)) * known
    total = flat.sum(axis=1)
    phase_rad = np.angle(total)
    if refine:
        # One least-squares step on the phase that is left, which makes it the delay of `Calibration.delay_ns`.
        middle_hz = float(frequency_hz.mean())
        centred_hz, left = frequency_hz - middle_hz, flat * total.conj()[:, None]
        step_s = -divide((left.imag * centred_hz).sum(axis=1), 2 * np.pi * (left.real * centred_hz**2).sum(axis=1))
        delay_ns, phase_rad = delay_ns + 1e9 * step_s, np.angle(total * np.exp(2j * np.pi * middle_hz * step_s))
    gain_db = 20 * divide(np.log10(size).sum(axis=1), count)
    return np.where(count > 0, [gain_db, np.degrees(phase_rad), delay_ns], np.nan)


def _delay_by_lags_s(coefficient: Complex, frequency_hz: Real) -> Real:
    """[antenna], from the phase of the sum of f(k + lag) conj(f(k)). Each lag resolves the aliases of a longer one."""
    count, delay_s = len(frequency_hz), np.zeros(len(coefficient))
    lag, longest, step = 1, max(2 * count // 3, 1), 1 + count // _MOST_SAMPLES
    while lag < count:
        per_second = 2 * np.pi * (frequency_hz[lag] - frequency_hz[0])
        product = np.nansum(coefficient[:, lag::step] * coefficient[:, :-lag:step].conj(), axis=1)
        delay_s -= np.angle(product * np.exp(1j * per_second * delay_s)) / per_second
        lag = count if lag == longest else min(_LAG_FACTOR * lag, longest)
    return delay_s
