"""What one link says by itself, seen from either end: the ground that both kinds of Argos stand on."""

from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Index, Real, divide
from testbed.model.links import LinkSums


@dataclass(frozen=True)
class Neighbours:
    """One antenna's links. `antenna` is [neighbour]; the rest are [neighbour, subcarrier].

    `log_ratio` is log(f_this / f_neighbour), and `precision` one over its variance: 0 if not measured.
    """

    antenna: Index
    log_ratio: Complex
    precision: Real


def neighbours_of_each(sums: LinkSums) -> list[Neighbours]:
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
            Neighbours(
                np.where(is_first, graph.second[links], graph.first[links]),
                log_ratio[links] * np.where(is_first, 1, -1)[:, None],
                precision[links],
            )
        )
    return found
