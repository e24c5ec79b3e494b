"""The closed form for a linear array (Vieira et al., 2017, (25)): each antenna from the one before it.

    f_next = f conj(y_next,this) y_this,next / |y_next,this|^2

With only neighbours linked that is the maximum likelihood. Over several rounds the ratio is that of the leading
eigenvector of the link's whitened 2 x 2 covariance. Neighbours are those next to each other in the list of
antennas; where two have no link, the chain goes through the nearest that do.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from testbed.core.arrays import Complex, divide, power
from testbed.core.graph import alike_subcarriers
from testbed.core.link_sums import LinkSums

BUILT_IN = {"links": ["linear-array"]}


def _ratios(sums: LinkSums) -> Complex:
    """f_i / f_j as [link, subcarrier]."""
    forward, backward = divide(sums.energy, sums.noise)
    cross = divide(sums.cross, np.sqrt(sums.noise.prod(axis=0)))
    half = (backward - forward) / 2
    larger = np.abs(half) + np.sqrt(half**2 + power(cross))
    # Two forms of one value, each free of cancellation on its own side.
    ratio = np.where(half > 0, divide(larger, cross.conj()), divide(cross, larger))
    return np.where(ratio == 0, 1, ratio * np.sqrt(divide(sums.noise[1], sums.noise[0])))


def linear_array(sums: LinkSums, reference: int) -> Complex:
    graph, ratios = sums.graph, _ratios(sums)
    link_between = graph.numbering()
    f = np.ones((graph.antennas, ratios.shape[1]), dtype=np.complex128)
    for measured, alike in alike_subcarriers(sums.count > 0):
        first, second = graph.first[measured].astype(np.int32), graph.second[measured].astype(np.int32)
        chain = minimum_spanning_tree(sparse.coo_array((second - first, (first, second)), shape=link_between.shape))
        order, before = breadth_first_order(chain, reference, directed=False)
        for antenna in order[1:]:
            ratio = ratios[link_between[antenna, before[antenna]], alike]
            f[antenna, alike] = f[before[antenna], alike] * (ratio if antenna < before[antenna] else 1 / ratio)
    return f
