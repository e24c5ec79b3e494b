"""Solves link sums with a built-in estimator, and computes the error bars.

The error bars and residuals always come from the maximum-likelihood fit f_ml, so that a crude estimator's errors are
not blamed on the radios. That fit is efficient, so its error is uncorrelated with its distance from any other unbiased
estimate f. For each antenna and subcarrier:

    var(log f) = hypot(v_fit, v_jitter) + |log(f / f_ml)|^2

v_fit is the Cramér-Rao bound with the fit's link weights (`estimators.bound`), or the smoothed fit's variance
(`smoothing`). v_jitter is the error that is common to a link's whole band (`jitter`).
"""

import numpy as np

from testbed.calibrate.bad_links import only_noise, shed_links
from testbed.calibrate.jitter import BandJitter
from testbed.calibrate.smoothing import Smoother, pooling_span
from testbed.core.arrays import Complex, Mask, Real, every, power, smallest, some
from testbed.core.graph import alike_subcarriers
from testbed.core.link_sums import LinkSums
from testbed.core.misfit import Misfit
from testbed.core.run_config import Method
from testbed.core.solution import Solution, root_sum_square
from testbed.estimators import BY_NAME
from testbed.estimators.aml import aml
from testbed.estimators.ml import Fit, ml, robust_fit
from testbed.estimators.weights import Weighted

# This many measurements (links times subcarriers) give the noise level to 1%.
_ENOUGH_FOR_NOISE = 20_000
# A link with this SNR passes every test in `_screen`, even if it has only one subcarrier.
_PLAINLY_HEARD = 5.1


def _screen(sums: LinkSums, reference: int, by_snr: bool, least_snr: float = 0) -> tuple[LinkSums, Mask, int]:
    """Drops links that hold only noise, and keeps the largest connected part of the array.

    Returns that part's sums, the links [link] that are clearly above the noise, and a reference antenna inside it.
    """
    graph = sums.graph
    heard = worth_using = sums.present
    if by_snr:
        if smallest(sums.two_way_snr) > _PLAINLY_HEARD and graph.is_connected:
            return _without_gaps(sums, reference), heard, reference
        # The SNR in standard deviations of its estimate from noise alone, allowing 5% error in the stated noise.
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
    """On each subcarrier, drops the links that gaps in the band have cut off from the reference."""
    if not sums.has_gaps:
        return sums
    graph, keep = sums.graph, sums.count > 0
    for present, alike in alike_subcarriers(keep):
        part = graph.components(np.ascontiguousarray(present))
        keep[:, alike] &= (part[graph.first] == part[reference])[:, None]
    return sums.only_at(keep)


def _with_estimated_noise(sums: LinkSums, reference: int) -> tuple[LinkSums | None, Misfit]:
    """Estimates the noise level from the residual.

    Returns the sums rescaled to that level, or None if too few links are redundant; and the misfit that was used.
    """
    sample = sums if sums.has_gaps else sums.thinned(max(sums.work // _ENOUGH_FOR_NOISE, 1))
    measured, _, anchor = _screen(sample, reference, by_snr=False)
    misfit = Weighted(measured).misfit(aml(measured, anchor))
    if (rough := misfit.noise_factor()) is None:
        return None, misfit
    # One broken link biases a plain fit and raises every residual, so the estimate is repeated with the robust fit.
    robust = Weighted(measured).misfit(ml(measured.noisier(rough), anchor)).noise_factor()
    return sums.noisier(min(rough, robust or rough)), misfit


class Solver:
    """Solves one set of link sums after another, starting each fit from the previous one."""

    def __init__(self, method: Method, frequency_hz: Real) -> None:
        self._method = method
        self._smoother, self._linear = Smoother(frequency_hz), Smoother(frequency_hz, linear=True)
        self._jitter = BandJitter()
        self._last: tuple[Fit, tuple[bytes, int]] | None = None

    def solve(
        self, sums: LinkSums, noise_known: bool = True, phasor: Complex | None = None, reference: int | None = None
    ) -> Solution:
        """Give `phasor` [antenna] if the coefficients are those of the last call, apart from that rotation."""
        method, has_noise, overall = self._method, noise_known, None
        reference = method.reference if reference is None else reference
        if not noise_known:
            scaled, overall = _with_estimated_noise(sums, reference)
            sums, has_noise = scaled or sums, scaled is not None

        snr = sums.snr if has_noise else np.zeros(sums.snr.shape)
        sums, heard, reference = _screen(sums, reference, by_snr=has_noise)
        last, links = None, (heard.tobytes(), reference)
        if phasor is not None and self._last is not None and self._last[1] == links:
            last, phasor = self._last[0], (phasor / phasor[reference]).astype(np.complex64)
        fit = robust_fit(sums, reference, last, phasor)
        self._last = fit, links
        if has_noise and (noise := only_noise(fit.misfit, reference)) is not None:
            sums, heard, last = sums.only(~noise), heard & ~noise, None
            fit = robust_fit(sums := _without_gaps(sums, reference), reference)
        shed = shed_links(fit.misfit, reference) if some(np.asarray(fit.weighted.jitter)) else None
        best, variance, misfit, noise_span = fit.f, fit.variance.astype(np.float64), fit.misfit, sums.noise_span
        # An own estimator runs afterwards, and is measured against the `ml` fit.
        named, refit = BY_NAME.get(method.estimator, ml), None
        # Only `ml` gives a weak link a low enough weight, so the others get no marginal link under 0 dB.
        coefficient = best if named is ml else named(_screen(sums, reference, has_noise, least_snr=1)[0], reference)
        if method.smooth != "none" and heard.any() and has_noise:
            since = None if last is None else phasor
            model = smoothed = self._smoother.fit(fit, reference, since)
            if method.smooth == "vieira":
                model = self._linear.fit(fit, reference, since)
            if model is not None and method.estimator not in BY_NAME:
                coefficient, refit = best if smoothed is None else smoothed.f, model.refit
            elif model is not None:
                coefficient = model.f if named is ml else model.refit(coefficient)
            if smoothed is not None:
                best, variance, noise_span = smoothed.f, smoothed.variance, pooling_span(fit.misfit)
                misfit = fit.weighted.misfit(best)
        common_var: Real | float = 0.0
        if (
            sums.subcarriers > 1
            and (jitter := self._jitter.variance(misfit.without(shed), noise_span, reference, last is not None))
            is not None
        ):
            # Large jitter is already partly in the link weights, so adding the two variances would count it twice.
            variance, common_var = root_sum_square(variance, jitter), jitter / 2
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
            misfit=fit.misfit.without(shed),
            shed=shed,
            snr=snr,
            refit=refit,
            common_var=common_var,
        )
