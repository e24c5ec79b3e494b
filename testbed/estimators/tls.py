"""Total least squares (Kaltenberger et al., 2010; Rogalin et al., 2014).

    minimise sum over links and rounds of w |f_i y_ij - f_j y_ji|^2, with |f| = 1

The sum is f' A f, so f is the eigenvector of A's smallest eigenvalue. w is one over the link's noise.
"""

import numpy as np

from testbed.model.arrays import Complex
from testbed.model.links import LinkSums


def tls(sums: LinkSums, reference: int) -> Complex:
    graph = sums.graph
    diagonal = graph.total(sums.energy[0], sums.energy[1])
    # An antenna with no link would otherwise be an eigenvector of its own, at zero.
    unlinked = diagonal == 0
    diagonal = np.where(unlinked, 2 * diagonal.max(axis=0) + 1, diagonal)
    f = np.empty(diagonal.shape, dtype=np.complex128)
    for band in graph.bands(sums.cross.shape[1]):
        f[:, band] = np.linalg.eigh(graph.matrices(diagonal[:, band], -sums.cross[:, band])).eigenvectors[:, :, 0].T
    f[unlinked | (f == 0)] = 1
    return f / f[reference]
