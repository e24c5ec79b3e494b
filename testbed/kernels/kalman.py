"""The inner loop of `estimators.motion`, in double precision: a bank of Kalman filters for one radio."""

from typing import Any

import numpy as np

from testbed.kernels.running import kernel


@kernel
def step(
    spring: Any,
    noise: Any,
    elapsed_s: float,
    phase_rad: float,
    measured_var: float,
    learning: float,
    forgetting: float,
    state: Any,
    covariance: Any,
    scale: Any,
    cost: Any,
) -> None:
    """Carries every model's filter on, and gives it a measurement.

    Args:
        spring: [3, model], from `spring_step`.
        noise: [2, model], the spring's variance and the walk's in a second, before `scale` [model].
        learning: How far each scale moves towards what this measurement asks. With 0 the costs stand too.
        state, covariance: [4, model] and [4, 4, model].
        cost: [model], minus twice the log-likelihood, with the past multiplied by `forgetting`.
    """
    s, p, t = state, covariance, elapsed_s
    for m in range(len(cost)):
        a, b, d = spring[0, m], spring[1, m], spring[2, m]
        s[0, m], s[2, m], s[3, m] = s[0, m] + t * s[1, m], a * s[2, m] + b * s[3, m], d * s[3, m] - b * s[2, m]
        for n in range(4):
            p[0, n, m] += t * p[1, n, m]
            p[2, n, m], p[3, n, m] = a * p[2, n, m] + b * p[3, n, m], d * p[3, n, m] - b * p[2, n, m]
        for n in range(4):
            p[n, 0, m] += t * p[n, 1, m]
            p[n, 2, m], p[n, 3, m] = a * p[n, 2, m] + b * p[n, 3, m], d * p[n, 3, m] - b * p[n, 2, m]
        size = noise[0, m] * scale[m]
        p[0, 0, m] += noise[1, m] * scale[m] * t
        p[2, 2, m] += size * (1 - a * a - b * b)
        p[3, 3, m] += size * (1 - d * d - b * b)
        p[2, 3, m] += size * b * (a - d)

        seen = (p[0, 0, m] + p[0, 2, m], p[0, 1, m] + p[1, 2, m], p[0, 2, m] + p[2, 2, m], p[0, 3, m] + p[2, 3, m])
        variance = max(seen[0] + seen[2], 0.0) + measured_var
        surprise, over = phase_rad - s[0, m] - s[2, m], 1 / variance
        for n in range(4):
            s[n, m] += seen[n] * surprise * over
            # From one triangle, so that rounding cannot make the matrix lopsided.
            for k in range(n, 4):
                p[k, n, m] = p[n, k, m] = p[n, k, m] - seen[n] * seen[k] * over
        if learning:
            squared = surprise * surprise * over
            cost[m] = forgetting * cost[m] + np.log(variance) + squared
            scale[m] = max(scale[m] * (1 + learning * (min(squared, 30.0) - 1)), 1e-16)
