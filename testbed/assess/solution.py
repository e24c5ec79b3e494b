"""Solves link sums with a named estimator, and measures the result.

The data are judged by `ml` whichever estimator is named, so that a crude estimator's
errors are not blamed on the radios. That fit is efficient, so any other estimate's squared error is the
fit's variance plus its squared distance from the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.estimators import BY_NAME
from testbed.estimators.aml import aml
from testbed.estimators.bound import log_variance
from testbed.estimators.jitter import band_variance
from testbed.estimators.misfit import Misfit
from testbed.estimators.ml import ml, robust_fit
from testbed.estimators.smooth import for_pooling, smooth_fit
from testbed.model.arrays import Complex, Mask, Real, power
from testbed.model.links import LinkSums, alike_subcarriers
from testbed.model.session import Method


@dataclass(frozen=True)
class Solution:
    """
    Attributes:
        coefficient: [antenna, subcarrier], NaN where no heard links lead to the reference.
        relative_std: The same shape, the root mean square error of log f. NaN if the noise is unknown
            and nothing is left over to estimate it from.
        heard: [link], clearly above the noise in both directions, and connected to the reference.
        residual, fit_residual: [link], of `coefficient` and of the judging fit.
        excess: [link], the part of `fit_residual` that noise does not explain.
        measurements: [antenna], the most two-way measurements that it has on any subcarrier.
    """

    coefficient: Complex
    relative_std: Real
    reference: int
    heard: Mask
    residual: Real
    fit_residual: Real
    excess: Real
    measurements: Real

    def less_certain(self, std_rad: Real) -> "Solution":
        """With a further error [antenna] in phase alone, which counts as a circular one of that phase."""
        return replace(self, relative_std=np.hypot(self.relative_std, np.sqrt(2) * std_rad[:, None]))


def _screen(sums: LinkSums, reference: int, by_snr: bool, least_snr: float = 0) -> tuple[LinkSums, Mask, int]:
    """Keep the largest connected part of the array: its sums, its heard links, and a reference in it."""
    graph = sums.graph
    heard = worth_using = sums.present
    if by_snr:
        # In deviations of noise alone, less an allowance for an error in its stated level.
        clear = (sums.snr - 0.05) * np.sqrt(np.maximum(sums.count.sum(axis=1) / sums.noise_span, 1))
        # A faint link counts too, if both its antennas clearly send and clearly hear over all their links.
        needed = 5 * np.sqrt(graph.total(heard * 1.0, heard * 1.0))
        alive = (graph.total(clear[0], clear[1]) > needed) & (graph.total(clear[1], clear[0]) > needed)
        heard = clear.min(axis=0) > np.where(alive[graph.first] & alive[graph.second], 2.5, 4)
        worth_using = heard | ((clear.min(axis=0) > 0.5) & (sums.two_way_snr > least_snr))
    part = graph.components(heard)
    size = np.bincount(part)[part]
    if size[reference] < size.max():
        reference = int(size.argmax())
    inside = (part[graph.first] == part[reference]) & (part[graph.second] == part[reference])
    keep = (sums.count > 0) & (worth_using & inside)[:, None]

    # Gaps in the band can cut a subcarrier's links off from the reference.
    for present, alike in alike_subcarriers(keep):
        part = graph.components(present)
        keep[:, alike] &= (part[graph.first] == part[reference])[:, None]
    return sums.only(keep), heard & inside, reference


def _with_estimated_noise(sums: LinkSums, reference: int) -> tuple[LinkSums | None, Misfit]:
    """The sums at the noise level that their misfit shows, if enough is spare to tell; and that misfit."""
    measured, _, anchor = _screen(sums, reference, by_snr=False)
    misfit = Misfit.of(measured, aml(measured, anchor))
    if (rough := misfit.noise_factor()) is None:
        return None, misfit
    # A broken link bends a plain fit, and so passes for noise on all the others.
    robust = Misfit.of(measured, ml(measured.noisier(rough), anchor)).noise_factor()
    return sums.noisier(min(rough, robust or rough)), misfit


def solve(sums: LinkSums, method: Method, frequency_hz: Real, noise_known: bool = True) -> Solution:
    has_noise, overall = noise_known, None
    if not noise_known:
        scaled, overall = _with_estimated_noise(sums, method.reference)
        sums, has_noise = scaled or sums, scaled is not None

    sums, heard, reference = _screen(sums, method.reference, by_snr=has_noise)
    fit, weighted = robust_fit(sums, reference)
    misfit = Misfit.of(sums, fit)
    named = BY_NAME[method.estimator]
    # Only `ml` can weigh a faint link, which drags the others down.
    coefficient = fit if named is ml else named(_screen(sums, reference, has_noise, least_snr=1)[0], reference)
    smoothed = None
    if method.smooth != "none" and heard.any() and has_noise:
        weighted = for_pooling(sums, weighted)
        smoothed = smooth_fit(weighted, frequency_hz, reference)
        model = smoothed if method.smooth == "auto" else smooth_fit(weighted, frequency_hz, reference, linear=True)
        if model is not None:
            coefficient = model.f if named is ml else model.refit(coefficient)
    best = fit if smoothed is None else smoothed.f
    variance = log_variance(sums.graph, weighted.slope(fit)[1], reference) if smoothed is None else smoothed.variance
    if len(frequency_hz) > 1:
        # Where jitter is large the weights hold some of it already, so the two are not simply added.
        variance = np.hypot(variance, band_variance(sums, weighted, best, reference)[:, None])
    variance = variance + power(np.log(coefficient / best))
    residual = (misfit if coefficient is fit else Misfit.of(sums, coefficient)).residual()

    coefficient[reference], variance[reference] = 1, 0
    measurements = sums.graph.total(sums.count, sums.count)
    return Solution(
        coefficient=np.where(measurements > 0, coefficient, np.nan),
        relative_std=np.where((measurements > 0) & has_noise, np.sqrt(variance), np.nan),
        reference=reference,
        heard=heard,
        residual=residual,
        fit_residual=(misfit if overall is None or heard.any() else overall).residual(),
        excess=misfit.excess(),
        measurements=measurements.max(axis=1),
    )
