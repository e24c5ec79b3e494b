"""Alternating maximum likelihood (Jiang et al., 2018), and its regularised form, EM (Vieira et al., 2017).

With y_ij = psi f_j + noise and y_ji = psi f_i + noise, and p and q one over the two noise variances:

    psi = (p conj(f_j) y_ij + q conj(f_i) y_ji) / (p |f_j|^2 + q |f_i|^2 + a)    for each link and round
    f_j = sum p conj(psi) y_ij / (sum p |psi|^2 + b)                             over all that j sends

psi is linear in y, so both sums follow from `LinkSums` and the rounds are never visited. AML has a = b = 0.
"""

import numpy as np

from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.misfit import Misfit
from testbed.model.arrays import Complex, divide, power
from testbed.model.links import LinkSums

_MOST_STEPS = 100
# Stop once a step is this small a part of the error that the noise leaves anyway.
_SETTLED = 1e-4


def _alternate(sums: LinkSums, start: Complex, reference: int, a: float, b: float) -> Complex:
    graph = sums.graph
    p, q = divide(sums.count, sums.noise)
    forward, backward, cross = p * sums.energy[0], q * sums.energy[1], sums.cross

    def normalised(f: Complex) -> Complex:
        return f / np.sqrt(power(f).mean(axis=0))

    f = normalised(start)
    for _ in range(_MOST_STEPS):
        f_i, f_j = f[graph.first], f[graph.second]
        scale = divide(1, p * power(f_j) + q * power(f_i) + a)
        pull_j = p * scale * (forward * f_j + q * cross.conj() * f_i)
        pull_i = q * scale * (backward * f_i + p * cross * f_j)
        psi_power = scale * (f_j.conj() * pull_j + f_i.conj() * pull_i).real
        precision = graph.total(q * psi_power, p * psi_power)
        stepped = normalised(np.where(precision > 0, divide(graph.total(pull_i, pull_j), precision + b), f))
        moved = np.mean(precision * power(stepped - f), axis=0).max()
        f = stepped
        if moved < _SETTLED:
            break
    return f / f[reference]


def aml(sums: LinkSums, reference: int) -> Complex:
    return _alternate(sums, averaged_argos(sums, reference), reference, 0, 0)


def em(sums: LinkSums, reference: int) -> Complex:
    """The paper leaves its constant to be tuned. Here a and b are one over the mean |psi|^2 and |f|^2.

    That is the paper's constant set to the noise variance, with the links scaled to a mean power of 1. Both
    shrink when the links fit better than their stated noise allows, as they do if it is only a placeholder.
    """
    start, rounds = averaged_argos(sums, reference), sums.count.sum()
    b = min(1.0, float(divide(Misfit.of(sums, start).difference.sum(), rounds)))
    return _alternate(sums, start, reference, b * float(divide(2 * rounds, sums.energy.sum())), b)
