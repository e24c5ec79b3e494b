"""Argos (Shepard et al., 2012): each antenna's coefficient from a single link.

    f_i = f_j y_ji / y_ij

j is the reference. An antenna with no link to it goes through the fewest other antennas that will do,
taking the link that is strongest across the band.
"""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Complex, Index, Real, divide
from testbed.core.link_sums import LinkSums

BUILT_IN = {"links": ["argos"]}


@dataclass(frozen=True)
class _Neighbours:
    """One antenna's links. `antenna` is [neighbour]; the rest are [neighbour, subcarrier].

    `log_ratio` is log(f_this / f_neighbour), and `precision` one over its variance: 0 if not measured.
    """

    antenna: Index
    log_ratio: Complex
    precision: Real


def _neighbours_of_each(sums: LinkSums) -> list[_Neighbours]:
    """f_i / f_j = y_ji / y_ij: the size from the two energies, and the phase from their product."""
    graph = sums.graph
    forward, backward = np.where(sums.count > 0, sums.energy, 1)
    log_ratio = 0.5 * np.log(backward / forward) + 1j * np.angle(sums.cross)
    precision = divide(sums.count, divide(sums.noise, sums.energy).sum(axis=0))
    found = []
    for antenna in range(graph.antennas):
        links = np.flatnonzero((graph.first == antenna) | (graph.second == antenna))
        is_first = graph.first[links] == antenna
        found.append(
            _Neighbours(
                np.where(is_first, graph.second[links], graph.first[links]),
                log_ratio[links] * np.where(is_first, 1, -1)[:, None],
                precision[links],
            )
        )
    return found


def argos(sums: LinkSums, reference: int) -> Complex:
    neighbours = _neighbours_of_each(sums)
    log_f = np.zeros((sums.graph.antennas, sums.cross.shape[1]), dtype=np.complex128)
    known = np.zeros(log_f.shape, dtype=bool)
    known[reference] = True
    columns = np.arange(log_f.shape[1])
    while True:
        before = known.copy()
        for antenna in np.flatnonzero(~known.all(axis=1)):
            near = neighbours[antenna]
            usable = before[near.antenna] & (near.precision > 0) & ~before[antenna]
            if usable.any():
                best = (usable * near.precision.sum(axis=1, keepdims=True)).argmax(axis=0)
                through_best = log_f[near.antenna[best], columns] + near.log_ratio[best, columns]
                log_f[antenna] = np.where(usable.any(axis=0), through_best, log_f[antenna])
                known[antenna] |= usable.any(axis=0)
        if np.array_equal(known, before):
            return np.exp(log_f)
