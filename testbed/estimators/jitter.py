"""Error that is common to a link's whole band, such as phase jitter between its two directions.

It may be far below the noise of one subcarrier and still outweigh all of them pooled. Summing each link over
the band leaves one small problem, in which it shows as the links' failure to close their loops.
"""

import numpy as np

from testbed.estimators.bound import information
from testbed.estimators.ml import Weighted
from testbed.model.arrays import Complex, Real, divide, power
from testbed.model.links import Graph, LinkSums

_PASSES = 4
# The median over the mean of a squared error: 0.45 if it is in phase alone, and 0.69 if circular.
_MEDIAN_OF_JITTER, _MEDIAN_OF_NOISE = 0.45, 0.69
_BROKEN = 25.0


def _influence(graph: Graph, weight: Real, reference: int) -> Real:
    """[antenna, link], how an error in a link moves log f in a fit with these weights [link]."""
    ((_, laplacian),) = information(graph, weight[:, None], reference)
    covariance = np.linalg.inv(laplacian[0])
    covariance[reference, reference] = 0
    return (covariance[:, graph.first] - covariance[:, graph.second]) * weight


def band_variance(thermal: LinkSums, weighted: Weighted, f: Complex, reference: int) -> Real:
    """[antenna], the variance that such errors add to log f, as fitted with the weights of `weighted`."""
    graph, links = thermal.graph, np.arange(len(thermal.graph.first))
    pull, precision = (part.sum(axis=1) for part in Weighted(thermal, weighted.snr).slope(f))
    error, noise = divide(pull, precision), divide(thermal.noise_span, precision)
    keep = weighted.snr > 0
    jitter = float(np.median(power(error[keep]))) if keep.any() else 0.0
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
        if np.median(squared[telling] / noise[telling]) > beyond_chance:
            jitter = max(np.median(squared[telling] - _MEDIAN_OF_NOISE * noise[telling]) / _MEDIAN_OF_JITTER, 0)
        keep = (weighted.snr > 0) & (squared < _BROKEN * (noise + jitter))
    fitted_with = weighted.slope(f)[1].sum(axis=1) / weighted.sums.noise_span
    return jitter * np.sum(_influence(graph, fitted_with, reference) ** 2, axis=1)
