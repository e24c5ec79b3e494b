"""Alternating maximum likelihood (Jiang et al., 2018), and its regularised form, EM (Vieira et al., 2017).

With y_ij = psi f_j + noise and y_ji = psi f_i + noise, and p and q one over the two noise variances:

    psi = (p conj(f_j) y_ij + q conj(f_i) y_ji) / (p |f_j|^2 + q |f_i|^2 + a)    for each link and round
    f_j = sum p conj(psi) y_ij / (sum p |psi|^2 + b)                             over all that j sends

psi is linear in y, so both sums follow from `LinkSums` and the rounds are never visited. AML has a = b = 0.

A plain step moves each antenna against fixed neighbours, so an error that varies slowly across a large array takes
thousands of steps to decay. Each step is therefore preconditioned with the graph Laplacian of the links' precisions,
which moves all the antennas together. That changes the path, and not the fixed points.
"""

import numpy as np

from testbed.core.arrays import Complex, divide, power
from testbed.core.link_sums import LinkSums
from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.weights import Weighted
from testbed.kernels.backend.thread_pool import scratch
from testbed.kernels.classic import alternate
from testbed.kernels.sums import ENERGY

BUILT_IN = {"links": ["aml", "em"]}


def _alternate(
    sums: LinkSums, start: Complex, reference: int, a: float, b: float, accelerated: bool = False
) -> Complex:
    """Unless `accelerated`, the steps are the papers' own."""
    f = start / np.sqrt(power(start).mean(axis=0))
    pattern = sums.graph.pattern
    inputs = (sums.packed, pattern, sums.scale, (a, b), accelerated, reference, f, pattern.workspaces())
    alternate(*inputs, scratch(5, len(f), 2), count=sums.tiles, work=sums.work)
    return f / f[reference]


def aml(sums: LinkSums, reference: int) -> Complex:
    return _alternate(sums, averaged_argos(sums, reference), reference, 0.0, 0.0, accelerated=True)


def em(sums: LinkSums, reference: int) -> Complex:
    """The paper leaves its constant to be tuned. Here a and b are one over the mean |psi|^2 and |f|^2.

    That is the paper's constant set to the noise variance, with the links scaled to a mean power of 1. Both
    shrink when the links fit better than their stated noise allows, as they do if it is only a placeholder.
    """
    start, rounds = averaged_argos(sums, reference), sums.rounds.sum()
    b = min(1.0, float(divide(Weighted(sums).misfit(start).difference.sum(), rounds)))
    a = b * float(divide(2 * rounds, sums.totals[ENERGY : ENERGY + 2].sum()))
    return _alternate(sums, start, reference, a, b, accelerated=True)
