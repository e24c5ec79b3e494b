"""Estimates the carrier frequency offset (CFO) between radios, from the two periods of each pilot burst.

With oscillator offsets v, the link from j to i rotates as exp(j 2 pi (v_j - v_i) t). When antennas send at different
times, part of that rotation looks like a calibration coefficient and leaves no residual. So it has to be measured and
removed.
"""

from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Index, Real, beyond_chance, divide, power

# A mixer's IQ image rotates the opposite way. At 15 dB of image rejection it hides this fraction of the CFO.
_IMAGE_BIAS = 0.06


class CfoMeasurement(NamedTuple):
    """The CFO between two radios, as the phase that the link gains in one FFT length. `precision` is 1 / variance.

    `unsteady_rad` is half the difference between the angles from the two halves of the samples. It has the same noise
    as `angle_rad`, and no CFO. `burst` is the symbol at which the burst was sent. `settling_var` is the part of the
    variance that comes from a gain that is still rising.
    """

    sender: int
    listener: int
    angle_rad: float
    precision: float
    unsteady_rad: float = 0.0
    burst: int = 0
    settling_var: float = 0.0


class BurstFit(NamedTuple):
    """One CFO for each radio, as the phase gained in one FFT length.

    Attributes:
        angle_rad, std_rad: [radio], the offset from the radios' mean and its standard deviation; 0 if not measured.
        noise_std_rad: [radio], that without the part which grows with the offset.
        chi_square: The evidence against all the offsets being equal.
        excess_var: The variance that the measurements show beyond their noise, from settling and phase noise.
    """

    angle_rad: Real
    std_rad: Real
    noise_std_rad: Real
    chi_square: float
    excess_var: float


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


def gain_step_var(early: Complex, late: Complex, precision: float) -> float:
    """Return the variance to add to the angle of `measure_cfo` because the burst's gain changed, beyond its noise.

    A CFO changes no gain. An amplifier that is still settling moves its phase by about as many radians as its gain by
    nepers.
    """
    step = np.log(power(late).sum() / power(early).sum()) / 2
    return max(float(step**2 - 4 / precision), 0.0)


def spread_hz(cfo_measurements: list[CfoMeasurement], fft_s: float, least_excess_var: float = 0.0) -> float:
    """Return the RMS CFO, or 0 if it is not significant. It serves superposed pilots, whose senders are inseparable.

    From n measurements with precisions w, the mean square angle less its noise is (sum w angle^2 - noise) / sum w.
    The noise is n, or sum w unsteady^2 if phase noise makes that larger.
    """
    if not (count := len(between := [one for one in cfo_measurements if one.sender != one.listener])):
        return 0.0
    angle_rad, precision = np.array(between, dtype=float).T[2:4]
    # Phase noise is the same on strong and weak links, so it evens out the weights.
    weight = 1 / (1 / precision + (excess_var := max(unsteady_var(between), least_excess_var)))
    evidence = float(weight @ angle_rad**2)
    # All the listeners share a sender's phase noise, which leaves fewer independent measurements.
    independent = max(count // 3, 1) if excess_var else count
    if not beyond_chance(evidence * independent / count, independent):
        return 0.0
    return float(np.sqrt((evidence - count) / weight.sum()) / (2 * np.pi * fft_s))


def unsteady_var(cfo_measurements: list[CfoMeasurement]) -> float:
    """Return the variance, beyond the noise, by which the two halves of the bursts differ."""
    precision, unsteady_rad = np.reshape([(one.precision, one.unsteady_rad) for one in cfo_measurements], (-1, 2)).T
    return _excess_var(unsteady_rad, precision, len(precision))


def _excess_var(error_rad: Real, precision: Real, freedoms: int) -> float:
    """Return the variance that errors with this many degrees of freedom show beyond 1 / `precision`, or 0."""
    if freedoms < 1 or precision @ error_rad**2 < freedoms + 2 * np.sqrt(2 * freedoms):
        return 0.0
    squares, excess_var = error_rad**2 * len(error_rad) / freedoms, 0.0
    for _ in range(3):
        weight = 1 / (1 / precision + excess_var)
        # The limit keeps the few wild measurements of one faulty radio from hiding the offsets of the others.
        ratio = np.minimum(squares * weight, 12 * np.median(squares * weight))
        excess_var = max(float(weight @ (ratio - weight / precision) / (weight @ weight)), 0.0)
    return excess_var


def _least_squares(
    sender: Index, listener: Index, angle_rad: Real, weight: Real, radios: int
) -> tuple[Real, Real, Real]:
    """Return the radios' angles, the graph Laplacian L of the weights, and pinv(L)."""
    between = np.bincount(sender * radios + listener, weight, radios**2).reshape(radios, radios)
    evidence = np.subtract(*(np.bincount(end, weight * angle_rad, radios) for end in (sender, listener)))
    normal = np.diag(between.sum(axis=0) + between.sum(axis=1)) - between - between.T
    covariance = np.linalg.pinv(normal, hermitian=True, rcond=1e-12)
    return covariance @ evidence, normal, covariance


def fit_bursts(cfo_measurements: list[CfoMeasurement], radios: int, least_excess_var: float = 0.0) -> BurstFit:
    """Fit one CFO per radio, with error bars that hold the settling and the phase noise.

    A CFO is steady within a burst, and opposite in a link's two directions. What is not gives the excess variance e.
    All who hear a burst share its sender's error, and all that a radio hears at once shares the listener's. With
    weights 1 / (1 / precision + e), C = pinv(L), and g the weighted sum of the equations that share one error,

        covariance = C + e C (sum g g') C
    """
    table = np.array(cfo_measurements, dtype=float).reshape(-1, len(CfoMeasurement._fields)).T
    (sender, listener, burst), (measured_rad, precision) = table[[0, 1, 5]].astype(int), table[2:4]
    angle_rad, normal, covariance = _least_squares(sender, listener, measured_rad, precision, radios)
    known, count = np.diag(normal) > 0, len(precision)
    residual_rad = measured_rad - angle_rad[sender] + angle_rad[listener]
    excess_var = max(
        _excess_var(residual_rad, precision, count - max(int(known.sum()) - 1, 0)),
        unsteady_var(cfo_measurements),
        least_excess_var,
    )
    if excess_var and count:
        # From few measurements, the excess may come out far too small.
        likely_var = excess_var * (1 + 8 / count)
        weight = 1 / (1 / precision + likely_var)
        angle_rad, _, covariance = _least_squares(sender, listener, measured_rad, weight, radios)
        shared = np.zeros((radios, radios))
        for end in (sender, listener):
            group = np.unique(burst * radios + end, return_inverse=True)[1] * radios
            sums = np.subtract(*(np.bincount(group + one, weight, group.max() + radios) for one in (sender, listener)))
            shared += sums.reshape(-1, radios).T @ sums.reshape(-1, radios)
        covariance = covariance + likely_var * covariance @ shared @ covariance
        normal = np.linalg.pinv(covariance, hermitian=True, rcond=1e-12).astype(np.float64)
    noise_std_rad = np.sqrt(np.abs(np.diag(covariance))) * known
    from_most = angle_rad - np.median(angle_rad[known]) if known.any() else angle_rad
    std_rad = np.hypot(noise_std_rad, _IMAGE_BIAS * from_most) * known
    return BurstFit(angle_rad * known, std_rad, noise_std_rad, float(angle_rad @ normal @ angle_rad), excess_var)


def fit_offsets(cfo_measurements: list[CfoMeasurement], radios: int, fft_s: float) -> Real | None:
    """Fit one CFO per radio to the pairwise measurements, by weighted least squares, taking their precisions as true.

    With L the graph Laplacian of the measurements' precisions, a radio's angle has the variance

        diag(pinv(L)) + (_IMAGE_BIAS angle)^2

    Returns [2, radio] in Hz: the offset from the radios' mean, and its standard deviation. Both are 0 for a radio with
    no measurement. Returns None if the offsets fail a chi-square test, as correcting for noise would only add error.
    """
    table = np.array(cfo_measurements, dtype=float).reshape(-1, len(CfoMeasurement._fields)).T
    angle_rad, normal, covariance = _least_squares(
        table[0].astype(int), table[1].astype(int), table[2], table[3], radios
    )
    if not beyond_chance(float(angle_rad @ normal @ angle_rad), radios):
        return None
    std_rad = np.hypot(np.sqrt(np.abs(np.diag(covariance))), _IMAGE_BIAS * angle_rad)
    return np.array([angle_rad, std_rad]) * (np.diag(normal) > 0) / (2 * np.pi * fft_s)
