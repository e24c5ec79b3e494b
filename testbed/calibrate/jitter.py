"""The variance from errors that are common to a link's whole band, such as phase jitter between its two directions.

Such an error can be far below the noise of one subcarrier and still dominate, because it does not average across the
band. Averaging link l = (i, j) over the band gives one error e_l in log(f_i / f_j). Errors that no change of f can
absorb show as loops of links that do not close. With noise variance n_l, leverage h_l and the part e'_l that a refit
leaves, the jitter's variance s and its effect on antenna a are

    s = median(|e'_l|^2 / (1 - h_l) - 0.69 n_l) / 0.45
    var(log f_a) = s sum over l of (w_l (C[a, i] - C[a, j]))^2

w_l is the link's weight in the fit, and C the inverse of the graph Laplacian with those weights.
"""

import math

import numpy as np

from testbed.core.arrays import Real, divide, median, power
from testbed.core.graph import Graph
from testbed.core.misfit import Misfit
from testbed.kernels import judging

_PASSES = 4
# The median over the mean of a squared error: 0.45 if it is in phase alone, and 0.69 if circular.
_MEDIAN_OF_JITTER, _MEDIAN_OF_NOISE = 0.45, 0.69
# A link whose squared error is over this many variances is broken, and is no evidence of jitter.
_BROKEN = 25.0
# The last result is reused until the loop errors change by this fraction.
_ALIKE = 0.4
_LINKS_AT_ONCE = 256


def link_covariance(graph: Graph, weight: Real, reference: int) -> Real:
    """C [antenna, antenna]. An error e on link l = (i, j) moves log f by (C[:, i] - C[:, j]) weight[l] e."""
    return graph.pattern.solve(weight, np.eye(graph.antennas, dtype=np.float32), reference)


def _squared_influence(graph: Graph, weight: Real, reference: int) -> Real:
    """[antenna], the sum over l in the equation above. It goes in batches, to avoid an [antenna, link] array."""
    covariance, total = link_covariance(graph, weight, reference), np.zeros(graph.antennas)
    for first in range(0, len(weight), _LINKS_AT_ONCE):
        some = slice(first, first + _LINKS_AT_ONCE)
        total += weight[some] ** 2 @ (covariance[graph.first[some]] - covariance[graph.second[some]]) ** 2
    return total


class BandJitter:
    """Estimates the jitter in each round, and reuses the estimate while the loop errors stay about the same."""

    def __init__(self) -> None:
        self._last: tuple[tuple[float, float, float], Real] | None = None

    def variance(self, misfit: Misfit, noise_span: Real, reference: int, same_links: bool) -> Real | None:
        """[antenna], what such errors add to the variance of log f in the fit that left `misfit`; None if nothing.

        `noise_span` [link] is how many subcarriers that fit took to share their noise.
        """
        sums, last, self._last = misfit.sums, self._last, None
        squared = np.empty(np.count_nonzero(usable := misfit.precision > 0))
        unclosed, errors = judging.unclosed(misfit.pull, misfit.precision, sums.noise_span, usable, squared)
        loops = misfit.redundant_fraction(usable) * len(squared)
        # Noise alone gives a mean of `loops` and a standard deviation of its root. Within two of those, stop here.
        if not len(squared) or unclosed <= loops + 2 * math.sqrt(max(loops, 0)) + 1e-9:
            return None
        level = unclosed, median(squared), errors
        if last is None or not same_links or any(abs(a - b) > _ALIKE * b for a, b in zip(level, last[0], strict=True)):
            last = level, _variance(misfit, noise_span, reference)
        self._last = last
        return last[1] * max(level[2] / last[0][2], 1)


def _variance(misfit: Misfit, noise_span: Real, reference: int) -> Real:
    sums, graph = misfit.sums, misfit.sums.graph
    i, j = graph.first, graph.second
    error, noise = divide(misfit.pull, misfit.precision), divide(sums.noise_span, misfit.precision)
    keep = usable = misfit.precision > 0
    jitter = median(power(error[keep])) if keep.any() else 0.0
    for _ in range(_PASSES):
        # Refit with even weights. The robust fit down-weights links that disagree, and so understates the jitter.
        covariance = link_covariance(graph, weight := divide(keep, noise + jitter), reference)
        redundancy = 1 - weight * (covariance[i, i] - covariance[i, j] - covariance[j, i] + covariance[j, j])
        pull = graph.total(weight * error, -weight * error)
        moved = covariance @ pull.real + 1j * (covariance @ pull.imag)
        squared = divide(power(error - (moved[i] - moved[j])), redundancy * (redundancy > 0.01))
        if not (telling := keep & (redundancy > 0.01)).any():
            return np.zeros(graph.antennas)
        by_chance = _MEDIAN_OF_NOISE * (1 + 4 / np.sqrt(redundancy[telling].sum()))
        jitter = 0.0
        if median(squared[telling] / noise[telling]) > by_chance:
            jitter = max(median(squared[telling] - _MEDIAN_OF_NOISE * noise[telling]) / _MEDIAN_OF_JITTER, 0)
        keep = usable & (squared < _BROKEN * (noise + jitter))
    return jitter * _squared_influence(graph, misfit.weight / noise_span, reference)
