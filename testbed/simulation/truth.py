"""Scores a calibration against the simulator that it came from."""

import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real, decibels, divide, power
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError
from testbed.plan.numerology import numerology_of
from testbed_drivers.sim.world import World


def world_of(lab: Lab) -> World:
    """Return the world that the `sim` driver draws for this lab. Raises InputError if the lab has another driver."""
    if not lab.uses_built_in_simulator:
        raise InputError(
            f"The true channels and coefficients are known only for the sim driver, and this lab uses "
            f"{lab.radios[0].driver}. Use only the calibration, or give every radio and user driver: sim."
        )
    return World(lab.simulation, lab.requests(numerology_of(lab).bandwidth_hz))


def true_coefficient(lab: Lab, calibration: Calibration) -> Complex:
    """t / r as [antenna, subcarrier], at the moment and on the frequencies of `calibration`."""
    return world_of(lab).coefficient(calibration.frequency_hz, calibration.time_s or 0.0)[: len(calibration.antenna)]


def known_coefficient(lab: Lab, calibration: Calibration) -> Complex | None:
    """Return `true_coefficient`, or None for real radios and for another package's simulator."""
    return true_coefficient(lab, calibration) if lab.uses_built_in_simulator else None


def downlink_error_db(lab: Lab, calibration: Calibration) -> float:
    """Return the relative error power of the calibration's uplink-to-downlink matrix F against the true one T.

    At the best common factor it is 1 - |<F, T>|^2 / (|F|^2 |T|^2), which is averaged over the subcarriers.
    """
    live, frequency_hz = np.isfinite(calibration.coefficient.sum(axis=1)), calibration.frequency_hz
    true = world_of(lab).matrix(frequency_hz, calibration.time_s or 0.0)[np.ix_(*[np.flatnonzero(live)] * 2)]
    found = calibration.apply(np.eye(len(live))[:, live, None] * np.ones(len(frequency_hz)), force=True)[live]
    alike = (
        power(np.sum(found * true.conj(), axis=(0, 1))) / power(found).sum(axis=(0, 1)) / power(true).sum(axis=(0, 1))
    )
    return decibels(np.mean(1 - alike))


def phase_errors_deg(calibration: Calibration, truth: Complex) -> Real:
    """[antenna], mean absolute phase error against the reference antenna; NaN with no coefficient."""
    ratio = calibration.coefficient * truth[calibration.reference] / truth
    known = np.isfinite(ratio)
    mean_rad = divide(np.abs(np.angle(np.where(known, ratio, 1))).sum(axis=1), known.sum(axis=1))
    return np.where(known.any(axis=1), np.degrees(mean_rad), np.nan)


def mean_phase_error_deg(calibration: Calibration, truth: Complex) -> float | None:
    """Over the calibrated antennas other than the reference, whose error is 0 by definition."""
    errors = np.delete(phase_errors_deg(calibration, truth), calibration.reference)
    return float(np.nanmean(errors)) if np.isfinite(errors).any() else None
