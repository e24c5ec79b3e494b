"""Total least squares (Kaltenberger et al., 2010; Rogalin et al., 2014).

    minimise sum over links and rounds of w |f_i y_ij - f_j y_ji|^2, with |f| = 1

The sum is f' A f, so f is the eigenvector of A's smallest eigenvalue. w is one over the link's noise.
"""

import numpy as np

from testbed.core.arrays import Complex, Real
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.estimators.averaged_argos import averaged_argos
from testbed.kernels.backend.thread_pool import scratch
from testbed.kernels.classic import least_eigenvector

BUILT_IN = {"links": ["tls"]}


def by_eigenvectors(graph: Graph, energy: Real, cross: Complex) -> Complex:
    """f [antenna, subcarrier] at any scale, from `LinkSums.energy` and `cross` by full decompositions."""
    diagonal = graph.total(energy[0], energy[1])
    # An antenna with no link would otherwise be an eigenvector of its own, at zero.
    unlinked = diagonal == 0
    diagonal = np.where(unlinked, 2 * diagonal.max(axis=0) + 1, diagonal)
    f = np.empty(diagonal.shape, dtype=np.complex128)
    for band in graph.bands(cross.shape[1]):
        f[:, band] = np.linalg.eigh(graph.matrices(diagonal[:, band], -cross[:, band])).eigenvectors[:, :, 0].T
    return np.where(unlinked | (f == 0), 1, f)


def tls(sums: LinkSums, reference: int) -> Complex:
    f, pattern = averaged_argos(sums, reference), sums.graph.pattern
    unsettled = np.empty((1, sums.subcarriers), dtype=np.float32)
    inputs = (sums.packed, pattern, sums.scale, reference, f, unsettled)
    least_eigenvector(*inputs, pattern.workspaces(), scratch(3, len(f), 2), count=sums.tiles, work=sums.work)
    # With much noise the two smallest eigenvalues are close, and iteration crawls.
    if (slow := unsettled[0] > 0).any():
        exact = by_eigenvectors(sums.graph, sums.energy[..., slow], sums.cross[:, slow])
        f[:, slow] = exact / exact[reference]
    return f
