"""Alternating maximum likelihood (Jiang et al., 2018, Algorithm 1).

With y_ij = psi f_j + noise and y_ji = psi f_i + noise, and p and q one over the two noise variances:

    psi = (p conj(f_j) y_ij + q conj(f_i) y_ji) / (p |f_j|^2 + q |f_i|^2)    for each link and round
    f_j = sum p conj(psi) y_ij / sum p |psi|^2                               over all that j sends

psi is linear in y, so both sums follow from `LinkSums` and the rounds are never visited.
"""

import numpy as np

from testbed.estimators.averaged_argos import averaged_argos
from testbed.model.arrays import Complex, divide, power
from testbed.model.links import LinkSums

_MOST_STEPS = 100
# Stop once a step is this small a part of the error that the noise leaves anyway.
_SETTLED = 1e-4


def aml(sums: LinkSums, reference: int) -> Complex:
    graph = sums.graph
    p, q = divide(sums.count, sums.noise)
    forward, backward, cross = p * sums.energy[0], q * sums.energy[1], sums.cross
    f = averaged_argos(sums, reference)
    for _ in range(_MOST_STEPS):
        f_i, f_j = f[graph.first], f[graph.second]
        scale = divide(1, p * power(f_j) + q * power(f_i))
        pull_j = p * scale * (forward * f_j + q * cross.conj() * f_i)
        pull_i = q * scale * (backward * f_i + p * cross * f_j)
        psi_power = scale * (f_j.conj() * pull_j + f_i.conj() * pull_i).real
        precision = graph.total(q * psi_power, p * psi_power)
        stepped = np.where(precision > 0, divide(graph.total(pull_i, pull_j), precision), f)
        moved = np.mean(precision * power(stepped - f), axis=0).max()
        f = stepped
        if moved < _SETTLED:
            break
    return f / f[reference]
