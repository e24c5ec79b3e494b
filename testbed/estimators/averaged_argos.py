"""Averaged Argos (Cao et al.): each antenna's coefficient averaged over its paths to the reference.

    log f_i = sum_j w_ij (log f_j + log(y_ji / y_ij)) / sum_j w_ij

With two groups, the reference gives the other group, that group gives the reference's own through all
its antennas, and the result is carried across again. The same outward walk serves any set of links.
A path's weight is one over its variance. Weak links are dropped unless an antenna has no other.
"""

import numpy as np

from testbed.estimators.ratios import Neighbours, neighbours_of_each
from testbed.model.arrays import Complex, Real, divide
from testbed.model.links import LinkSums

# Below this a ratio's phase is all but random.
_WEAK_PRECISION = 1.0
_DROPPED_WEIGHT = 1e-9
_CARRIES = 2


def _average(near: Neighbours, log_f: Complex, weight: Real) -> Complex:
    paths = log_f[near.antenna] + near.log_ratio
    # Phases are averaged as unit phasors, which have no trouble at 180 degrees.
    phase = np.angle(np.sum(weight * np.exp(1j * paths.imag), axis=0))
    return divide(np.sum(weight * paths.real, axis=0), weight.sum(axis=0)) + 1j * phase


def averaged_argos(sums: LinkSums, reference: int) -> Complex:
    neighbours = neighbours_of_each(sums)
    log_f = np.zeros((sums.graph.antennas, sums.cross.shape[1]), dtype=np.complex128)
    variance = np.full(log_f.shape, np.inf)
    variance[reference] = 0
    order = [reference]
    # Strong links are walked as far as they lead before any weak one is taken.
    for least_precision in (_WEAK_PRECISION, 0.0):
        while True:
            before = variance.copy()
            for antenna in np.flatnonzero(np.isinf(before).any(axis=1)).tolist():
                near = neighbours[antenna]
                usable = (near.precision > least_precision) & np.isinf(before[antenna])
                weight = divide(usable, divide(1, near.precision) + before[near.antenna])
                if (reached := weight.any(axis=0)).any():
                    log_f[antenna, reached] = _average(near, log_f, weight)[reached]
                    variance[antenna, reached] = 1 / weight.sum(axis=0)[reached]
                    order.append(antenna)
            if np.array_equal(variance, before):
                break
    for antenna in _CARRIES * [*dict.fromkeys(order[1:]), reference]:
        near = neighbours[antenna]
        weight = near.precision * np.where(near.precision > _WEAK_PRECISION, 1, _DROPPED_WEIGHT)
        log_f[antenna] = _average(near, log_f, weight)
    return np.exp(log_f - log_f[reference])
