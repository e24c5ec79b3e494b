"""Trials in which one antenna sends at a time. Independent draws are stacked along the subcarrier axis."""

from collections.abc import Sequence

import numpy as np

from testbed.core.arrays import Complex, power
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.soundings import Soundings
from testbed.estimators import BY_NAME
from testbed.estimators.bound import cramer_rao, information
from testbed.experiments.papers.jiang.scores import mse


def errors(heard: Complex, noise_var: float, f: Complex, estimators: Sequence[str]) -> dict[str, float]:
    """Each estimator's MSE with f_1 = 1, from `heard` [slot, draw, rx, tx]. The truth f is [draw, antenna].

    Every link is used, as in the paper, whereas `testbed.estimate` would first leave out those below the noise.
    """
    soundings = Soundings(np.moveaxis(heard, 1, -1), np.arange(heard.shape[1]), noise_var=noise_var)
    sums = LinkSums.from_links(Links.from_soundings(soundings))
    return {name: mse(BY_NAME[name](sums, 0).T, f, "reference") for name in estimators}


def bound(h: Complex, f: Complex) -> float:
    """The Cramér-Rao bound on the MSE with f_1 = 1 and a noise variance of 1, for h [rx, tx] and f [antenna]."""
    graph = Graph.joining(h != 0)
    i, j = graph.first, graph.second
    precision = power(f[i] * h[i, j]) / (power(f[i]) + power(f[j]))
    return float(cramer_rao(graph, precision[:, None], f[:, None], "reference").sum())


def known_air_bound(h: Complex, f: Complex) -> float:
    """The Cramér-Rao bound as in `bound`, but with the propagation channel C known (Vieira et al.).

    h_ij then measures log t_j - log(1 / r_i) with the precision |h_ij|^2. That is a link in a graph with a node for
    each t and each 1 / r, and log f_k is the sum of antenna k's two nodes.
    """
    antennas = len(f)
    rx, tx = np.nonzero(h)
    ((_, laplacian),) = information(Graph(2 * antennas, tx, antennas + rx), power(h[rx, tx])[:, None], 0)
    against_first = np.tile(np.eye(antennas) - np.eye(antennas)[0], 2)
    # The first t is the graph's reference, and is held fixed.
    against_first[:, 0] = 0
    return float(power(f) @ np.diag(against_first @ np.linalg.solve(laplacian[0], against_first.T)))
