"""Solves link sums with a named estimator, and measures the result.

The data are judged by a maximum-likelihood fit whichever estimator is named, so that a crude estimator's
errors are not blamed on the radios. That fit is efficient, so any other estimate's squared error is the
fit's variance plus its squared distance from the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.assess.misfit import Misfit
from testbed.estimators import BY_NAME
from testbed.estimators.aml import aml
from testbed.model.arrays import Complex, Mask, Real, power
from testbed.model.links import LinkSums

_MOST_REWEIGHTINGS = 5
_BROKEN_LINK_VARIANCE = 0.1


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


def _screen(sums: LinkSums, reference: int, by_snr: bool) -> tuple[LinkSums, Mask, int]:
    """Keep the largest connected part of the array: its sums, its heard links, and a reference in it."""
    graph = sums.graph
    heard = worth_using = sums.present
    if by_snr:
        snr = sums.two_way_snr
        samples = np.maximum(sums.count.sum(axis=1) / sums.noise_span, 1)
        heard = snr > 0.1 + 5 / np.sqrt(samples)
        # A link that holds only noise drags every estimator down; a doubtful one still helps.
        worth_using = heard | (snr > 1)
    part = graph.components(heard)
    size = np.bincount(part)[part]
    if size[reference] < size.max():
        reference = int(size.argmax())
    inside = (part[graph.first] == part[reference]) & (part[graph.second] == part[reference])
    keep = (sums.count > 0) & (worth_using & inside)[:, None]

    # Gaps in the band can cut a subcarrier's links off from the reference.
    patterns: dict[bytes, list[int]] = {}
    for subcarrier, column in enumerate(np.packbits(keep, axis=0).T):
        patterns.setdefault(column.tobytes(), []).append(subcarrier)
    for alike in patterns.values():
        part = graph.components(keep[:, alike[0]])
        keep[:, alike] &= (part[graph.first] == part[reference])[:, None]
    return sums.only(keep), heard & inside, reference


def solve(sums: LinkSums, estimator: str, reference: int, noise_known: bool = True) -> Solution:
    has_noise = noise_known
    overall = None
    if not noise_known:
        measured, _, anchor = _screen(sums, reference, by_snr=False)
        overall = Misfit.of(measured, aml(measured, anchor))
        if (factor := overall.noise_factor()) is not None:
            sums, has_noise = sums.noisier(factor), True

    sums, heard, reference = _screen(sums, reference, by_snr=has_noise)
    fit = aml(sums, reference)
    coefficient = fit if BY_NAME[estimator] is aml else BY_NAME[estimator](sums, reference)
    misfit = Misfit.of(sums, fit)
    residual = (misfit if coefficient is fit else Misfit.of(sums, coefficient)).residual()
    weighted = misfit
    # Links that disagree count for less, so that the blame for a broken one stays where it belongs.
    for _ in range(_MOST_REWEIGHTINGS):
        if not (extra := misfit.extra_variance(heard)).any():
            break
        jittery = sums.noisier(1 + extra[:, None] * misfit.strength / sums.variance_scale)
        fit = aml(jittery, reference, start=fit)
        misfit, weighted = Misfit.of(sums, fit), Misfit.of(jittery, fit)
        if extra.max() < _BROKEN_LINK_VARIANCE:
            break
    variance = weighted.relative_variance(reference, sums.two_way_snr) + power(np.log(coefficient / fit))

    coefficient[reference], variance[reference] = 1, 0
    measurements = sums.graph.total(sums.count, sums.count)
    return Solution(
        coefficient=np.where(measurements > 0, coefficient, np.nan),
        relative_std=np.where((measurements > 0) & has_noise, np.sqrt(variance), np.nan),
        reference=reference,
        heard=heard,
        residual=residual,
        fit_residual=(misfit if overall is None or heard.any() else overall).residual(),
        excess=misfit.excess(heard),
        measurements=measurements.max(axis=1),
    )
