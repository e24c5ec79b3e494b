"""Maximum likelihood for simultaneous pilots: Gauss-Newton steps on Jiang et al.'s (37), from `tls`."""

import numpy as np

from testbed.estimators.mixtures.equations import Trial, adjoint, stacked
from testbed.estimators.mixtures.least_squares import tls
from testbed.model.arrays import Complex
from testbed.model.mixtures import Mixtures

_MOST_STEPS = 30
# Stop once a step would gain this small a part of one noise variance.
_SETTLED = 1e-2


def ml(mixtures: Mixtures, reference: int) -> Complex:
    f = tls(mixtures, reference)
    moving, reach = np.arange(len(f)), np.ones((len(f), 1))
    for _ in range(_MOST_STEPS):
        trial = Trial(mixtures.on(moving), f[moving])
        gradient = adjoint(trial.slopes) @ stacked(trial.misfit)
        step = -reach[moving] * np.linalg.solve(trial.information(), gradient)[..., 0]
        stepped = f[moving] + step
        # Where the equations barely fix f the cost is far from quadratic, and a full step can overshoot.
        better = Trial(trial.mixtures, stepped).cost < trial.cost
        f[moving[better]] = stepped[better]
        reach[moving] = np.where(better[:, None], np.minimum(2 * reach[moving], 1), reach[moving] / 4)
        if not len(moving := moving[-np.sum(step.conj() * gradient[..., 0], axis=1).real > _SETTLED]):
            break
    return f
