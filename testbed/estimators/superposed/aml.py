"""Alternating maximum likelihood for simultaneous pilots (Jiang et al., 2018, Algorithm 1).

With X = diag(f) P over all uses, Y = Psi X + noise for a symmetric Psi. There are fewer received sums than links, so
the step in Psi takes the smallest that fits; the step in f is then plain least squares.
"""

import numpy as np

from testbed.core.arrays import Complex, divide, power
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.estimators.superposed.equations import Iterate, adjoint
from testbed.estimators.superposed.least_squares import tls

BUILT_IN = {"superposed": ["aml"]}

_MOST_STEPS = 100
# Stop once a step gains this small a part of one noise variance.
_SETTLED = 1e-3


def _step(trial: Iterate) -> Complex:
    superposed, (subcarriers, antennas) = trial.superposed, trial.f.shape
    pilots = superposed.pilots
    p = (pilots.member.T[:, :, None] * pilots.weight[:, None]).reshape(antennas, -1)
    sent = trial.f[:, :, None] * p
    fitted, inverse = trial.denoised.reshape(sent.shape), np.linalg.pinv(sent)
    one_way = fitted @ inverse
    psi = one_way + one_way.swapaxes(1, 2) - inverse.swapaxes(1, 2) @ (sent.swapaxes(1, 2) @ one_way)

    weight = divide(1, superposed.noise_var).reshape(sent.shape)
    pull = np.sum((adjoint(psi) @ (weight * superposed.heard.reshape(sent.shape))) * p.conj(), axis=2)
    f = trial.f.copy()
    for group in np.unique(pilots.group):
        own = np.flatnonzero(pilots.group == group)
        rows = (
            psi[:, :, None, own] * pilots.weight[own].T * np.sqrt(divide(1, superposed.noise_var[:, :, group, :, None]))
        )
        rows = rows.reshape(subcarriers, -1, len(own))
        # A group's antennas may be more than its equations determine, so take the minimum-norm step.
        normal = adjoint(rows) @ rows
        wanting = pull[:, own, None] - normal @ f[:, own, None]
        f[:, own] += (np.linalg.pinv(normal, hermitian=True, rcond=1e-12) @ wanting)[..., 0]
    return f / np.sqrt(power(f).mean(axis=1, keepdims=True))


def aml(superposed: SuperposedPilots, reference: int) -> Complex:
    f = tls(superposed, reference)
    moving, cost = np.arange(len(f)), np.full(len(f), np.inf)
    for _ in range(_MOST_STEPS):
        trial = Iterate(superposed.on(moving), f[moving])
        gaining = cost[moving] - trial.cost > _SETTLED
        cost[moving], f[moving] = trial.cost, _step(trial)
        if not len(moving := moving[gaining]):
            break
    return f
