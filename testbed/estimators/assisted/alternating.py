"""The array's sparse matrix and the users' factors in turn, from round-trip pilots (Raeesi et al., 2018).

Each user sends back the conjugate of what it heard, so with the uplink G and the downlink D the array hears
G conj(D^T). The paper minimises ||Q - conj(G) A G^T B||, where Q is the conjugate of that, B = M^T and A = diag(1 / f).
That is the same as unmixing the users first, and then weighting their errors by W = G^T conj(G).
"""

from collections.abc import Iterator

import numpy as np

from testbed.core.arrays import Complex, Mask
from testbed.estimators.assisted.sparse import Rows

STEPS = 4


def unmixed(echo: Complex, uplink: Complex) -> Complex:
    """What each user had heard, [..., user, column], from what the array hears of them all, [..., antenna, column]."""
    return (np.linalg.pinv(uplink) @ echo).conj()


def alternating(uplink: Complex, downlink: Complex, coupled: Mask) -> Iterator[tuple[Complex, Complex]]:
    """M [batch, antenna, antenna] and 1 / f [batch, user] after each step, for ever, starting from f = 1.

    The links are [batch, sample, antenna, user], and `coupled` [antenna, antenna] has the entries of M that are not 0.
    """
    weight = uplink.swapaxes(2, 3) @ uplink.conj()
    weighted = downlink @ weight.conj()
    factor = np.ones((len(uplink), uplink.shape[3]), dtype=np.complex128)
    while True:
        scaled = uplink * factor[:, None, None]
        gram = (scaled.conj() @ weight @ scaled.swapaxes(2, 3)).sum(axis=1)
        matrix = Rows(gram, coupled).solve((weighted @ scaled.conj().swapaxes(2, 3)).sum(axis=1))
        predicted = matrix[:, None] @ uplink
        normal = (weight * (predicted.conj().swapaxes(2, 3) @ predicted)).sum(axis=1)
        factor = (np.linalg.pinv(normal) @ (predicted.conj() * weighted).sum(axis=(1, 2))[..., None])[..., 0]
        yield matrix, factor
