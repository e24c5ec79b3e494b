"""A solved set of coefficients, with its error bars and its residuals.

The error of log f is taken to be circular Gaussian, with standard deviation s = `relative_std`. Half of its variance
is in the phase, so the mean absolute phase error is

    sqrt(2 / pi) s / sqrt(2) = s / sqrt(pi)  radians
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.core.arrays import Complex, Mask, Real, divide, largest, mean_error_deg, some
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.misfit import Misfit
from testbed.kernels.judging import widen

# Half of a circular error's variance is in its phase.
_DEG_PER_STD = float(mean_error_deg(0.5))


class Solution(Struct, frozen=True, dict=True):
    """The coefficients f = t / r, and the evidence that the checks need.

    Attributes:
        coefficient: [antenna, subcarrier], NaN where no heard links lead to the reference.
        relative_std: The same shape, the root mean square error of log f. NaN if the noise is unknown
            and no redundant link is there to estimate it from.
        heard: [link], clearly above the noise in both directions, and connected to the reference.
        residual, fit_residual: [link], of `coefficient` and of the `ml` fit.
        held_out: The mean of `fit_residual` with each link in turn held out of the fit; None if none can be.
        excess: [link], the part of its held-out residual that noise does not explain.
        measurements: [antenna], the most two-way measurements that it has on any subcarrier.
        misfit: That of the `ml` fit, with no pull or precision for the links in `shed`.
        snr: [direction, link], also of the links that were not used; 0 if the noise is unknown.
        shed: [link], those that disagree with the rest, and count in neither the fit nor its error bars; None if none.
        astray: [antenna], the excess for which an antenna was left out as not reciprocal, or else 0.
        faint: [antenna], whether it was left out for its large error. Both are None if no antenna was left out.
        unchecked: [antenna], those that simultaneous pilots cannot check. None if links were measured.
        refit: Smooths an own estimator's coefficients across the band; None if they are not to be smoothed.
        hardware_var: [antenna], the part of its phase's variance that phase noise, settling and compression add.
        common_var: [antenna], the part of its phase's variance that the fit's residual shows to be common to the band.
    """

    coefficient: Complex
    relative_std: Real
    reference: int
    heard: Mask
    residual: Real
    fit_residual: Real
    held_out: float | None
    excess: Real
    measurements: Real
    misfit: Misfit
    snr: Real
    shed: Mask | None = None
    astray: Real | None = None
    faint: Mask | None = None
    unchecked: Mask | None = None
    refit: Callable[[Complex], Complex] | None = None
    hardware_var: Real | None = None
    common_var: Real | float = 0.0

    @cached_property
    def phase_error_deg(self) -> Real:
        return phase_error_deg(self.relative_std)

    def less_certain(self, std_rad: Real) -> "Solution":
        """Adds an independent phase error [antenna], as the circular error with that phase: s^2 += 2 std_rad^2."""
        if not some(std_rad):
            return self
        return replace(self, relative_std=root_sum_square(self.relative_std, math.sqrt(2) * std_rad))


class Solved(Struct, frozen=True):
    """A round's solution, with what the running average and the drift add to it.

    Attributes:
        rounds: How many rounds went into it.
        phase_var: [radio], the variance of each radio's phase in the newest round, in rad^2.
        rotation_hz: The rotation common to all links that was removed.
        phase_step_rad: The largest change of any radio's phase since the round before.
        phasor: [antenna], each coefficient's rotation since that round; None unless the average continues from it.
        links: The newest round's links that were solved; None for superposed pilots.
        unaveraged: Computes the coefficients [antenna, subcarrier] of the newest round alone, with no smoothing.
    """

    solution: Solution
    graph: Graph
    rounds: int
    phase_var: Real
    rotation_hz: float = 0.0
    drift_known: bool = True
    phase_step_rad: float = 0.0
    phasor: Complex | None = None
    links: Links | None = None
    unaveraged: Callable[[], Complex] | None = None


def root_sum_square(values: Real, further: Real) -> Real:
    """The root of the summed squares of [antenna, subcarrier] and [antenna]."""
    widen(np.ascontiguousarray(values), further, found := np.empty(values.shape))
    return found


def phase_error_deg(relative_std: Real) -> Real:
    """[antenna], the mean absolute phase error to expect from `relative_std` [antenna, subcarrier]; 0 if unknown."""
    if math.isnan(largest(mean_std := np.add.reduce(relative_std, axis=1) / relative_std.shape[1])):
        known = np.isfinite(relative_std)
        mean_std = divide(np.where(known, relative_std, 0).sum(axis=1), known.sum(axis=1))
    return np.minimum(mean_std * _DEG_PER_STD, 90)
