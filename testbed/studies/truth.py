"""Scores a calibration against the simulator that it came from."""

import numpy as np

from testbed.model.arrays import Complex, Real, divide
from testbed.model.calibration import Calibration
from testbed.model.lab import Lab
from testbed.plan.numerology import numerology_of
from testbed_drivers.sim.world import World


def world_of(lab: Lab) -> World:
    """The same world that the `sim` driver draws for this lab."""
    return World(lab.simulation, lab.requests(numerology_of(lab).bandwidth_hz))


def true_coefficient(lab: Lab, calibration: Calibration) -> Complex:
    """t / r as [antenna, subcarrier], at the moment and on the frequencies of `calibration`."""
    return world_of(lab).coefficient(calibration.frequency_hz, calibration.time_s or 0.0)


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
