"""Estimates the carrier frequency offset (CFO) between radios, from the two periods of each pilot burst.

With oscillator offsets v, the link from j to i rotates as exp(j 2 pi (v_j - v_i) t). When antennas send at different
times, part of that rotation looks like a calibration coefficient and leaves no residual. So it has to be measured and
removed.
"""

from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Real, beyond_chance, divide, power

# A mixer's IQ image rotates the opposite way. At 15 dB of image rejection it hides this fraction of the CFO.
_IMAGE_BIAS = 0.06


class CfoMeasurement(NamedTuple):
    """The CFO between two radios, as the phase that the link gains in one FFT length. `precision` is 1 / variance."""

    sender: int
    listener: int
    angle_rad: float
    precision: float


def measure_cfo(early: Complex, late: Complex) -> tuple[float, float]:
    """Return the phase advance between two spectra [antenna, subcarrier] of one pilot, and 1 / its variance.

    angle    = arg c,  with c = sum conj(early) late
    variance = mean |late - early exp(j angle)|^2 sum |early|^2 / (2 |c|^2)
    """
    product = np.vdot(early, late)
    angle_rad = float(np.angle(product))
    scatter = power(late - early * np.exp(1j * angle_rad)).mean()
    variance = scatter * power(early).sum() / 2 + 1e-18 * abs(product) ** 2
    return angle_rad, float(divide(abs(product) ** 2, variance))


def spread_hz(cfo_measurements: list[CfoMeasurement], fft_s: float) -> float:
    """Return the RMS CFO, or 0 if it is not significant. It serves superposed pilots, whose senders are inseparable.

    From n measurements, the mean square angle less its noise is (sum precision angle^2 - n) / sum precision.
    """
    evidence = sum(measurement.precision * measurement.angle_rad**2 for measurement in cfo_measurements)
    if not beyond_chance(evidence, len(cfo_measurements)):
        return 0.0
    return float(
        np.sqrt((evidence - len(cfo_measurements)) / sum(measurement.precision for measurement in cfo_measurements))
        / (2 * np.pi * fft_s)
    )


def fit_offsets(cfo_measurements: list[CfoMeasurement], radios: int, fft_s: float) -> Real | None:
    """Fit one CFO per radio to the pairwise measurements, by weighted least squares.

    With L the graph Laplacian of the measurements' precisions, a radio's angle has the variance

        diag(pinv(L)) + (_IMAGE_BIAS angle)^2

    Returns [2, radio] in Hz: the offset from the radios' mean, and its standard deviation. Both are 0 for a radio with
    no measurement. Returns None if the offsets fail a chi-square test, as correcting for noise would only add error.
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
