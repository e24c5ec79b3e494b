"""Frequency offsets between radios, from the two periods of each burst.

An offset v_j - v_i turns the link from j to i by exp(j 2 pi (v_j - v_i) t). When antennas send at different
times, part of that passes for a coefficient and leaves no residual, so it is measured and taken out.
"""

from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Real, beyond_chance, divide, power

# A mixer's image turns the other way. At 15 dB of rejection it hides this share of an offset.
_IMAGE_BIAS = 0.06


class CfoMeasurement(NamedTuple):
    """How far one radio's signal turns at another in one FFT length, and one over that angle's variance."""

    sender: int
    listener: int
    angle_rad: float
    precision: float


def measure_cfo(early: Complex, late: Complex) -> tuple[float, float]:
    """The angle and its precision, between two spectra [antenna, subcarrier] of one pilot."""
    product = np.vdot(early, late)
    angle_rad = float(np.angle(product))
    scatter = power(late - early * np.exp(1j * angle_rad)).mean()
    variance = scatter * power(early).sum() / 2 + 1e-18 * abs(product) ** 2
    return angle_rad, float(divide(abs(product) ** 2, variance))


def spread_hz(cfo_measurements: list[CfoMeasurement], fft_s: float) -> float:
    """For mixtures, whose radios cannot be told apart: how large the offsets are, or 0 if none clearly shows."""
    evidence = sum(measurement.precision * measurement.angle_rad**2 for measurement in cfo_measurements)
    if not beyond_chance(evidence, len(cfo_measurements)):
        return 0.0
    return float(
        np.sqrt((evidence - len(cfo_measurements)) / sum(measurement.precision for measurement in cfo_measurements))
        / (2 * np.pi * fft_s)
    )


def fit_offsets(cfo_measurements: list[CfoMeasurement], radios: int, fft_s: float) -> Real | None:
    """[2, radio] in Hz: each one's offset from the mean, and its standard deviation; both 0 with no beat.

    None unless the beats clearly show an offset, as correcting for noise would only add error.
    """
    sender, listener, angle_rad, precision = np.array(cfo_measurements, dtype=float).reshape(-1, 4).T
    between = np.bincount((sender * radios + listener).astype(int), precision, radios**2).reshape(radios, radios)
    evidence = np.subtract(*(np.bincount(end.astype(int), precision * angle_rad, radios) for end in (sender, listener)))
    normal = np.diag(between.sum(axis=0) + between.sum(axis=1)) - between - between.T
    covariance = np.linalg.pinv(normal, hermitian=True, rcond=1e-12)
    angle_rad = covariance @ evidence
    if not beyond_chance(angle_rad @ evidence, radios):
        return None
    std_rad = np.hypot(np.sqrt(np.abs(np.diag(covariance))), _IMAGE_BIAS * angle_rad)
    return np.array([angle_rad, std_rad]) * (np.diag(normal) > 0) / (2 * np.pi * fft_s)
