"""Argos (Shepard et al., 2012): each antenna's coefficient from a single link.

    f_i = f_j y_ji / y_ij

j is the reference. An antenna with no link to it goes through the fewest other antennas that will do,
taking the link that is strongest across the band.
"""

import numpy as np

from testbed.estimators.ratios import neighbours_of_each
from testbed.model.arrays import Complex
from testbed.model.links import LinkSums


def argos(sums: LinkSums, reference: int) -> Complex:
    neighbours = neighbours_of_each(sums)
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
