"""The Cramér-Rao bound for any set of links (Jiang et al., 2018, section VI).

With the channels unknown, link (i, j) measures log f_i - log f_j with the precision

    |g|^2 / (|f_i|^2 noise_ij + |f_j|^2 noise_ji),    g = f_i h_ij = f_j h_ji

summed over rounds. So the information matrix of log f is the graph Laplacian with those weights.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.core.graph import Graph
from testbed.kernels.laplacian import PRIOR_PRECISION


def information(graph: Graph, precision: Real, reference: int) -> Iterator[tuple[slice, Real]]:
    """Runs of subcarriers, each with its Laplacians [subcarrier, antenna, antenna], from [link, subcarrier].

    The reference is held fixed: its row and column are those of the identity.
    """
    diagonal = graph.total(precision, precision) * (1 + 1e-12) + PRIOR_PRECISION
    diagonal[reference] = 1
    coupling = -precision * ((graph.first != reference) & (graph.second != reference))[:, None]
    for band in graph.bands(precision.shape[1]):
        yield band, graph.matrices(diagonal[:, band], coupling[:, band])


def log_variance(graph: Graph, precision: Real, reference: int) -> Real:
    """[antenna, subcarrier], the least variance of log(f / f_reference)."""
    return graph.pattern.variance(precision, reference)


def cramer_rao(
    graph: Graph, precision: Real, f: Complex, constraint: Literal["reference", "norm"], reference: int = 0
) -> Real:
    """[antenna, subcarrier], the least E|f_estimated - f|^2 of any unbiased estimator.

    Only ratios can be known, so one of two constraints fixes the common factor: the reference's coefficient is
    right, or the norm and the mean phase are. The second gives the lowest bound, the pseudo-inverse.
    """
    if constraint == "reference":
        return power(f) * log_variance(graph, precision, reference)
    bound = np.empty(f.shape)
    for band, laplacian in information(graph, precision, reference):
        covariance = np.linalg.inv(laplacian)
        covariance[:, reference, reference] = 0
        # Take out of log f the common part that moves the norm: its mean, weighted by |f|^2.
        share = (power(f[:, band]) / power(f[:, band]).sum(axis=0)).T
        with_mean = np.einsum("kab,kb->ka", covariance, share)
        variance = np.einsum("kaa->ka", covariance) - 2 * with_mean + np.sum(share * with_mean, axis=1, keepdims=True)
        bound[:, band] = power(f[:, band]) * variance.T
    return bound
