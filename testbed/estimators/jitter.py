"""Error that is common to a link's whole band, such as phase jitter between its two directions.

It may be far below the noise of one subcarrier and still outweigh all of them pooled. Summing each link over
the band leaves one small problem, in which it shows as the links' failure to close their loops.
"""

import math

import numpy as np

from testbed.estimators.misfit import Misfit
from testbed.model.arrays import Real, divide, median, power
from testbed.model.graph import Graph

_PASSES = 4
# The median over the mean of a squared error: 0.45 if it is in phase alone, and 0.69 if circular.
_MEDIAN_OF_JITTER, _MEDIAN_OF_NOISE = 0.45, 0.69
_BROKEN = 25.0
_ALIKE = 0.4


def _influence(graph: Graph, weight: Real, reference: int) -> Real:
    """[antenna, link], how an error in a link moves log f in a fit with these weights [link]."""
    covariance = graph.pattern.solve(weight, np.eye(graph.antennas, dtype=np.float32), reference)
    return (covariance[:, graph.first] - covariance[:, graph.second]) * weight


class BandJitter:
    """It keeps its answer for as long as the links close their loops about as well."""

    def __init__(self) -> None:
        self._last: tuple[Real, Real] | None = None

    def variance(self, misfit: Misfit, noise_span: Real, reference: int, same_links: bool) -> Real | None:
        """[antenna], what such errors add to the variance of log f in the fit that left `misfit`; None if nothing.

        `noise_span` [link] is how many subcarriers that fit took to share their noise.
        """
        sums, last, self._last = misfit.sums, self._last, None
        unclosed = divide(power(misfit.pull), misfit.precision * sums.noise_span)
        loops = misfit.spare_fraction(usable := sums.two_way_snr > 0) * np.count_nonzero(usable)
        # Links that close their loops in the fit as it is, by a clear margin, need no closer look.
        if unclosed.sum() <= loops + 2 * math.sqrt(max(loops, 0)) + 1e-9:
            return None
        squared = divide(unclosed * sums.noise_span, misfit.precision)
        level = np.array([unclosed.sum(), median(squared[usable]), squared[usable].sum()])
        if last is None or not same_links or np.any(np.abs(level - last[0]) > _ALIKE * last[0]):
            last = level, _variance(misfit, noise_span, reference)
        self._last = last
        return last[1] * max(level[2] / last[0][2], 1)


def _variance(misfit: Misfit, noise_span: Real, reference: int) -> Real:
    sums, graph, links = misfit.sums, misfit.sums.graph, np.arange(len(misfit.pull))
    error, noise = divide(misfit.pull, misfit.precision), divide(sums.noise_span, misfit.precision)
    keep = usable = sums.two_way_snr > 0
    jitter = median(power(error[keep])) if keep.any() else 0.0
    for _ in range(_PASSES):
        # A fit of its own with even weights, since one that sheds links agrees too well with the rest.
        influence = _influence(graph, divide(keep, noise + jitter), reference)
        spare = 1 - (influence[graph.first, links] - influence[graph.second, links])
        moved = influence @ error
        squared = divide(power(error - (moved[graph.first] - moved[graph.second])), spare * (spare > 0.01))
        if not (telling := keep & (spare > 0.01)).any():
            return np.zeros(graph.antennas)
        beyond_chance = _MEDIAN_OF_NOISE * (1 + 4 / np.sqrt(spare[telling].sum()))
        jitter = 0.0
        if median(squared[telling] / noise[telling]) > beyond_chance:
            jitter = max(median(squared[telling] - _MEDIAN_OF_NOISE * noise[telling]) / _MEDIAN_OF_JITTER, 0)
        keep = usable & (squared < _BROKEN * (noise + jitter))
    fitted_with = misfit.weight / noise_span
    return jitter * np.sum(_influence(graph, fitted_with, reference) ** 2, axis=1)
