"""Matrices in which only near antennas couple, solved row by row."""

import numpy as np
from scipy.spatial.distance import cdist

from testbed.core.arrays import Complex, Mask, Real

_RIDGE = 1e-7
# Distances that differ by rounding count as one.
_SLACK = 1.001
_GROWTH, _MOST_NEIGHBOURS = 1.4, 32


class Neighbours:
    """From the antennas' places [antenna, 3], in any unit."""

    def __init__(self, position: Real) -> None:
        self._distance = cdist(position, position)
        np.fill_diagonal(self._distance, -1)

    def within(self, distance: float) -> Mask:
        """[antenna, antenna]. At 0 it is the diagonal, even of antennas in one place."""
        return self._distance < distance * _SLACK

    def distances(self) -> list[float]:
        """Those worth trying: 0, and then each that couples clearly more antennas than the one before."""
        found, ordered = [0.0], np.sort(self._distance[self._distance > 0])
        while len(further := ordered[ordered >= found[-1] * _SLACK]):
            count = int(self.within(found[-1]).sum())
            distance = float(further[min(int((_GROWTH - 1) * count), len(further) - 1)])
            if self.within(distance).sum(axis=1).max() > _MOST_NEIGHBOURS:
                break
            found.append(distance)
        return found


class Rows:
    """Least squares for many rows that draw on the same features, each on those that `allowed` [row, feature] gives it.

    `gram` is [..., feature, feature].
    """

    def __init__(self, gram: Complex, allowed: Mask) -> None:
        count = allowed.sum(axis=1)
        self._own = np.argsort(~allowed, axis=1, kind="stable")[:, : count.max()]
        self._used = np.arange(count.max()) < count[:, None]
        normal = gram[..., self._own[:, :, None], self._own[:, None]] * (self._used[:, :, None] & self._used[:, None])
        size = np.einsum("...ff->...f", normal).real
        # With too few equations the ridge gives the smallest solution, and a feature that is all zeros gets 0.
        self._inverse = np.linalg.inv(normal + (_RIDGE * size + (size == 0))[..., None] * np.eye(count.max()))

    def solve(self, cross: Complex) -> Complex:
        """The weights [..., row, feature], from the targets times the conjugate features in that shape."""
        rows = np.arange(len(self._own))[:, None]
        weights = np.zeros_like(cross)
        weights[..., rows, self._own] = (self._inverse @ (cross[..., rows, self._own] * self._used)[..., None])[..., 0]
        return weights
