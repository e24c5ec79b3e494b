"""Solves link sums with a named estimator, and measures the result.

The data are judged by `ml` whichever estimator is named, so that a crude estimator's
errors are not blamed on the radios. That fit is efficient, so any other estimate's squared error is the
fit's variance plus its squared distance from the fit.
"""

import math
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.estimators import BY_NAME
from testbed.estimators.aml import aml
from testbed.estimators.jitter import BandJitter
from testbed.estimators.misfit import Misfit
from testbed.estimators.ml import Fit, ml, robust_fit
from testbed.estimators.smooth import Smoother, pooling_span
from testbed.estimators.sums import LinkSums
from testbed.estimators.weights import Weighted
from testbed.kernels.judging import widen
from testbed.model.arrays import Complex, Mask, Real, divide, every, largest, mean_error_deg, power, smallest, some
from testbed.model.graph import alike_subcarriers
from testbed.model.session import Method

# This many values of links on subcarriers give the noise level to 1%.
_ENOUGH_FOR_NOISE = 20_000
# An SNR that passes every test below, on a single subcarrier.
_PLAINLY_HEARD = 5.1
# Half of a circular error's variance is in its phase.
_DEG_PER_STD = float(mean_error_deg(0.5))


class Solution(Struct, frozen=True, dict=True):
    """
    Attributes:
        coefficient: [antenna, subcarrier], NaN where no heard links lead to the reference.
        relative_std: The same shape, the root mean square error of log f. NaN if the noise is unknown
            and nothing is left over to estimate it from.
        heard: [link], clearly above the noise in both directions, and connected to the reference.
        residual, fit_residual: [link], of `coefficient` and of the judging fit.
        held_out: The mean of `fit_residual` with each link in turn held out of the fit; None if none can be.
        excess: [link], the part of its held-out residual that noise does not explain.
        measurements: [antenna], the most two-way measurements that it has on any subcarrier.
        misfit: That of the judging fit.
        snr: [direction, link], also of the links that were not used; 0 if the noise is unknown.
        astray, faint: [antenna], the excess for which it was left out, or 0; and whether it was for its error.
            None if no antenna was.
        unchecked: [antenna], those that simultaneous pilots cannot check. None if links were measured.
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
    astray: Real | None = None
    faint: Mask | None = None
    unchecked: Mask | None = None

    @cached_property
    def phase_error_deg(self) -> Real:
        return phase_error_deg(self.relative_std)

    def less_certain(self, std_rad: Real) -> "Solution":
        """With a further error [antenna] in phase alone, which counts as a circular one of that phase."""
        if not some(std_rad):
            return self
        return replace(self, relative_std=_widened(self.relative_std, math.sqrt(2) * std_rad))


def _widened(values: Real, further: Real) -> Real:
    """The root of the summed squares of [antenna, subcarrier] and [antenna]."""
    widen(np.ascontiguousarray(values), further, found := np.empty(values.shape))
    return found


def phase_error_deg(relative_std: Real) -> Real:
    """[antenna], the mean absolute phase error to expect from `relative_std` [antenna, subcarrier]; 0 if unknown."""
    if math.isnan(largest(mean_std := np.add.reduce(relative_std, axis=1) / relative_std.shape[1])):
        known = np.isfinite(relative_std)
        mean_std = divide(np.where(known, relative_std, 0).sum(axis=1), known.sum(axis=1))
    return np.minimum(mean_std * _DEG_PER_STD, 90)


def _screen(sums: LinkSums, reference: int, by_snr: bool, least_snr: float = 0) -> tuple[LinkSums, Mask, int]:
    """Keep the largest connected part of the array: its sums, its heard links, and a reference in it."""
    graph = sums.graph
    heard = worth_using = sums.present
    if by_snr:
        if smallest(sums.two_way_snr) > _PLAINLY_HEARD and graph.is_connected:
            return _without_gaps(sums, reference), heard, reference
        # In deviations of noise alone, less an allowance for an error in its stated level.
        clear = (sums.snr - 0.05) * np.sqrt(np.maximum(sums.rounds / sums.noise_span, 1))
        # A faint link counts too, if both its antennas clearly send and clearly hear over all their links.
        needed = 5 * np.sqrt(graph.degree(heard))
        alive = (graph.total(clear[0], clear[1]) > needed) & (graph.total(clear[1], clear[0]) > needed)
        heard = clear.min(axis=0) > np.where(alive[graph.first] & alive[graph.second], 2.5, 4)
        worth_using = heard | ((clear.min(axis=0) > 0.5) & (sums.two_way_snr > least_snr))
    part = graph.components(heard)
    size = np.bincount(part)[part]
    if size[reference] < size.max():
        reference = int(size.argmax())
    inside = (part[graph.first] == part[reference]) & (part[graph.second] == part[reference])
    return _without_gaps(sums.only(worth_using & inside), reference), heard & inside, reference


def _without_gaps(sums: LinkSums, reference: int) -> LinkSums:
    """Gaps in the band can cut a subcarrier's links off from the reference."""
    if not sums.has_gaps:
        return sums
    graph, keep = sums.graph, sums.count > 0
    for present, alike in alike_subcarriers(keep):
        part = graph.components(np.ascontiguousarray(present))
        keep[:, alike] &= (part[graph.first] == part[reference])[:, None]
    return sums.only_at(keep)


def _with_estimated_noise(sums: LinkSums, reference: int) -> tuple[LinkSums | None, Misfit]:
    """The sums at the noise level that their misfit shows, if enough is spare to tell; and that misfit."""
    sample = sums if sums.has_gaps else sums.thinned(max(sums.work // _ENOUGH_FOR_NOISE, 1))
    measured, _, anchor = _screen(sample, reference, by_snr=False)
    misfit = Weighted(measured).misfit(aml(measured, anchor))
    if (rough := misfit.noise_factor()) is None:
        return None, misfit
    # A broken link bends a plain fit, and so passes for noise on all the others.
    robust = Weighted(measured).misfit(ml(measured.noisier(rough), anchor)).noise_factor()
    return sums.noisier(min(rough, robust or rough)), misfit


class Solver:
    """It keeps each solution as the start of the next."""

    def __init__(self, method: Method, frequency_hz: Real) -> None:
        self._method = method
        self._smoother, self._linear = Smoother(frequency_hz), Smoother(frequency_hz, linear=True)
        self._jitter = BandJitter()
        self._last: tuple[Fit, tuple[bytes, int]] | None = None

    def solve(
        self, sums: LinkSums, noise_known: bool = True, turn: Complex | None = None, reference: int | None = None
    ) -> Solution:
        """`turn` [antenna] is given if, but for that, the coefficients are those of the last call."""
        method, has_noise, overall = self._method, noise_known, None
        reference = method.reference if reference is None else reference
        if not noise_known:
            scaled, overall = _with_estimated_noise(sums, reference)
            sums, has_noise = scaled or sums, scaled is not None

        snr = sums.snr if has_noise else np.zeros(sums.snr.shape)
        sums, heard, reference = _screen(sums, reference, by_snr=has_noise)
        last, links = None, (heard.tobytes(), reference)
        if turn is not None and self._last is not None and self._last[1] == links:
            last, turn = self._last[0], (turn / turn[reference]).astype(np.complex64)
        fit = robust_fit(sums, reference, last, turn)
        self._last = fit, links
        best, variance, misfit, noise_span = fit.f, fit.variance.astype(np.float64), fit.misfit, sums.noise_span
        named = BY_NAME[method.estimator]
        # Only `ml` can weigh a faint link, which drags the others down.
        coefficient = best if named is ml else named(_screen(sums, reference, has_noise, least_snr=1)[0], reference)
        if method.smooth != "none" and heard.any() and has_noise:
            since = None if last is None else turn
            model = smoothed = self._smoother.fit(fit, reference, since)
            if method.smooth == "vieira":
                model = self._linear.fit(fit, reference, since)
            if model is not None:
                coefficient = model.f if named is ml else model.refit(coefficient)
            if smoothed is not None:
                best, variance, noise_span = smoothed.f, smoothed.variance, pooling_span(fit.misfit)
                misfit = fit.weighted.misfit(best)
        if (
            sums.subcarriers > 1
            and (jitter := self._jitter.variance(misfit, noise_span, reference, last is not None)) is not None
        ):
            # Where jitter is large the weights hold some of it already, so the two are not simply added.
            variance = _widened(variance, jitter)
        if coefficient is not best:
            variance = variance + power(np.log(coefficient / best))
            misfit = fit.weighted.misfit(coefficient)

        coefficient, relative_std = coefficient.copy(), np.sqrt(variance)
        coefficient[reference], relative_std[reference] = 1, 0
        if sums.has_gaps:
            each = sums.graph.total(sums.count, sums.count)
            measurements = each.max(axis=1)
        else:
            measurements = sums.graph.total(sums.rounds, sums.rounds) / sums.subcarriers
            each = measurements[:, None]
        if not (has_noise and every(each)):
            coefficient = np.where(each > 0, coefficient, np.nan)
            relative_std = np.where((each > 0) & has_noise, relative_std, np.nan)
        held_out, excess = fit.misfit.held_out(reference, heard)
        return Solution(
            coefficient=coefficient,
            relative_std=relative_std,
            reference=reference,
            heard=heard,
            residual=misfit.residual,
            fit_residual=(fit.misfit if overall is None or heard.any() else overall).residual,
            held_out=held_out,
            excess=excess,
            measurements=measurements,
            misfit=fit.misfit,
            snr=snr,
        )
