"""Averaged Argos (Cao et al.): each antenna's coefficient averaged over its paths to the reference.

    f_i = the mean over neighbours j of f_j y_ji / y_ij

Phases are averaged as unit phasors, and sizes as sqrt(mean size / mean (1 / size)), which treats t / r and r / t alike.
A walk outward from the reference gives each antenna a value from those before it, and the result is then carried
across the array again. A path's weight is one over its variance. Weak links are dropped unless an antenna has no other.
"""

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.link_sums import LinkSums
from testbed.kernels import paths
from testbed.kernels.backend.thread_pool import scratch

BUILT_IN = {"links": ["averaged-argos"]}


def averaged_argos(sums: LinkSums, reference: int, carries: int = 2) -> Complex:
    graph = sums.graph
    order = np.empty(graph.antennas, dtype=np.int32)
    strength = sums.two_way_snr + 1e-6 * sums.present
    paths.best_connected_first(*graph.neighbours, strength, reference, order, np.zeros(graph.antennas))
    f = np.empty((graph.antennas, sums.subcarriers), dtype=np.complex64)
    space = scratch(len(sums.scale) + graph.antennas, paths.PLANES)
    paths.average(sums.packed, sums.scale, graph.neighbours, order, carries, f, space, count=sums.tiles, work=sums.work)
    return f
