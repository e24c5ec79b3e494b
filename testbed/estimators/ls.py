"""Least squares with the reference's coefficient fixed (Jiang et al., 2018, (15); Vieira et al.'s GMM).

    minimise sum over links and rounds of b w |f_i y_ij - f_j y_ji|^2, with f_reference = 1

w is one over the link's noise. Noise shrinks every other coefficient towards 0, more so in a large array.
"""

import numpy as np

from testbed.core.arrays import Complex, Real
from testbed.core.link_sums import LinkSums

BUILT_IN = {"links": ["ls", "weighted-ls"]}


def _fixed_reference(sums: LinkSums, weight: Real, reference: int) -> Complex:
    """`weight` is b, as [link, 1]."""
    graph = sums.graph
    diagonal = graph.total(weight * sums.energy[0], weight * sums.energy[1])
    held = (diagonal == 0) | (np.arange(graph.antennas) == reference)[:, None]
    f = np.empty(diagonal.shape, dtype=np.complex128)
    for band in graph.bands(sums.cross.shape[1]):
        normal = graph.matrices(np.where(held, 1, diagonal)[:, band], -weight * sums.cross[:, band])
        normal[:, reference] = np.eye(graph.antennas)[reference]
        f[:, band] = np.linalg.solve(normal, held[:, band].T[..., None].astype(float))[..., 0].T
    return np.where(f == 0, 1, f)


def ls(sums: LinkSums, reference: int) -> Complex:
    return _fixed_reference(sums, np.ones((len(sums.cross), 1)), reference)


def weighted_ls(sums: LinkSums, reference: int) -> Complex:
    """b = snr / (snr + the median link's), so that weak links, which are mostly noise, shrink the result less."""
    snr = 1 + sums.two_way_snr
    typical = np.median(snr[sums.present]) if sums.present.any() else 1
    return _fixed_reference(sums, (snr / (snr + typical))[:, None], reference)
