"""Least squares on the equations of simultaneous pilots (Jiang et al., 2018, (15), (16) and (22)).

Equations are weighted by their noise, as it would be if all coefficients were equally large.
"""

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.estimators.superposed.equations import Iterate, adjoint, design, stacked

BUILT_IN = {"superposed": ["avalanche", "ls", "tls"]}


def _rows(superposed: SuperposedPilots) -> Complex:
    even = Iterate(superposed, np.ones(superposed.heard.shape[:2], dtype=np.complex128))
    return even.whitened(design(superposed.pilots, superposed.heard))


def _solve(rows: Complex, f: Complex, unknown: list[int]) -> None:
    """Fill in f [subcarrier, antenna], which is 0 in the `unknown` columns, from [subcarrier, row, antenna]."""
    f[:, unknown] = -(np.linalg.pinv(rows[..., unknown]) @ rows @ f[..., None])[..., 0]


def ls(superposed: SuperposedPilots, reference: int) -> Complex:
    """Least squares with the reference's coefficient fixed."""
    f = np.zeros(superposed.heard.shape[:2], dtype=np.complex128)
    f[:, reference] = 1
    _solve(stacked(_rows(superposed)), f, [antenna for antenna in range(len(f.T)) if antenna != reference])
    return f


def tls(superposed: SuperposedPilots, reference: int) -> Complex:
    """Total least squares: the norm of f is fixed."""
    rows = stacked(_rows(superposed))
    return np.linalg.eigh(adjoint(rows) @ rows).eigenvectors[:, :, 0]


def avalanche(superposed: SuperposedPilots, reference: int) -> Complex:
    """Each group from those before it, whose errors it inherits.

    The first group is one antenna, and no group has more antennas than equations with the earlier ones.
    """
    rows, group = _rows(superposed), superposed.pilots.group
    later = np.triu_indices(superposed.pilots.groups, 1)[1]
    f = np.zeros(superposed.heard.shape[:2], dtype=np.complex128)
    f[:, group == group.min()] = 1
    for current in np.unique(group)[1:]:
        _solve(stacked(rows[:, later == current]), f, np.flatnonzero(group == current).tolist())
    return f
