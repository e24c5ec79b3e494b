"""Argos (Shepard et al., 2012): each antenna's coefficient from a single link.

    f_i = f_j y_ji / y_ij

j is the reference. An antenna with no link to it goes through the fewest other antennas that will do,
taking the link that is strongest across the band.
"""

import numpy as np

from testbed.core.arrays import Complex, divide
from testbed.core.link_sums import LinkSums

BUILT_IN = {"links": ["argos"]}


def argos(sums: LinkSums, reference: int) -> Complex:
    graph = sums.graph
    # [link, subcarrier]: log(f_first / f_second), with its size from the two energies and its phase from their
    # product, and one over its variance, which is 0 if not measured.
    forward, backward = np.where(sums.count > 0, sums.energy, 1)
    log_ratio = 0.5 * np.log(backward / forward) + 1j * np.angle(sums.cross)
    precision = divide(sums.count, divide(sums.noise, sums.energy).sum(axis=0))
    links_of = [np.flatnonzero((graph.first == own) | (graph.second == own)) for own in range(graph.antennas)]
    log_f = np.zeros((graph.antennas, sums.cross.shape[1]), dtype=np.complex128)
    known = np.zeros(log_f.shape, dtype=bool)
    known[reference] = True
    columns = np.arange(log_f.shape[1])
    while True:
        before = known.copy()
        for antenna in np.flatnonzero(~known.all(axis=1)):
            links = links_of[antenna]
            near = graph.first[links] + graph.second[links] - antenna
            usable = before[near] & (precision[links] > 0) & ~before[antenna]
            if usable.any():
                best = (usable * precision[links].sum(axis=1, keepdims=True)).argmax(axis=0)
                sign = np.where(graph.first[links[best]] == antenna, 1, -1)
                through_best = log_f[near[best], columns] + log_ratio[links[best], columns] * sign
                log_f[antenna] = np.where(usable.any(axis=0), through_best, log_f[antenna])
                known[antenna] |= usable.any(axis=0)
        if np.array_equal(known, before):
            return np.exp(log_f)
