"""A coefficient across the band, reduced to the three numbers that people look at."""

import numpy as np

from testbed.model.arrays import Complex, Real


def gain_phase_delay(coefficient: Complex, frequency_hz: Real) -> tuple[float, float, float]:
    """Mean gain in dB, phase at the carrier in degrees, and delay in ns, of one antenna [subcarrier].

    NaN where there is nothing to tell it from.
    """
    order = np.argsort(frequency_hz)
    order = order[np.isfinite(coefficient[order])]
    if not len(order):
        return np.nan, np.nan, np.nan
    values, frequency_hz = coefficient[order], frequency_hz[order]
    gain_db = float(np.mean(20 * np.log10(np.abs(values))))
    if np.ptp(frequency_hz) == 0:
        return gain_db, float(np.angle(values.sum(), deg=True)), np.nan
    slope, phase_rad = np.polyfit(frequency_hz, np.unwrap(np.angle(values)), 1)
    return gain_db, float(np.angle(np.exp(1j * phase_rad), deg=True)), float(-slope / (2 * np.pi) * 1e9)
