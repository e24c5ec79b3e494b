"""Maximum likelihood for simultaneous pilots: Gauss-Newton steps on Jiang et al.'s (37), from `tls`."""

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.estimators.superposed.equations import Iterate, adjoint, stacked
from testbed.estimators.superposed.least_squares import tls

BUILT_IN = {"superposed": ["ml"]}

_MOST_STEPS = 30
# Stop once a step would gain this small a part of one noise variance.
_SETTLED = 1e-2


def ml(superposed: SuperposedPilots, reference: int) -> Complex:
    f = tls(superposed, reference)
    moving, reach = np.arange(len(f)), np.ones((len(f), 1))
    for _ in range(_MOST_STEPS):
        trial = Iterate(superposed.on(moving), f[moving])
        gradient = adjoint(trial.slopes) @ stacked(trial.misfit)
        step = -reach[moving] * np.linalg.solve(trial.information(), gradient)[..., 0]
        stepped = f[moving] + step
        # Where the equations barely fix f the cost is far from quadratic, and a full step can overshoot.
        better = Iterate(trial.superposed, stepped).cost < trial.cost
        f[moving[better]] = stepped[better]
        reach[moving] = np.where(better[:, None], np.minimum(2 * reach[moving], 1), reach[moving] / 4)
        if not len(moving := moving[-np.sum(step.conj() * gradient[..., 0], axis=1).real > _SETTLED]):
            break
    return f
