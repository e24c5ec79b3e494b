"""The loops of `tracking.linear_predictor`, in double precision."""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel, part

# A radio's taps are fitted again after every so many rounds, from the steps of those rounds and the sums before them.
TAPS, REFIT_ROUNDS = 64, 64
# The columns of a radio's `status`: how many of its newest steps are consecutive, how many predictions have been
# compared, and the mean squared errors of the taps and of the Kalman filter.
CONSECUTIVE, COMPARED, OWN_ERROR, KALMAN_ERROR, COLUMNS = range(5)
_FIT_MEMORY_ROUNDS, _ERROR_MEMORY_ROUNDS = 8192, 1024
_RIDGE = 1e-9


@part
def _next_step(taps: Any, steps: Any, stop: int) -> float:
    """The predicted step after steps[:stop]. The last of `taps` is the constant term."""
    step = taps[TAPS]
    for n in range(TAPS):
        step += taps[n] * steps[stop - TAPS + n]
    return step


@part
def _push(steps: Any, is_target: Any, step: float, target: bool) -> None:
    for n in range(len(steps) - 1):
        steps[n], is_target[n] = steps[n + 1], is_target[n + 1]
    steps[-1], is_target[-1] = step, target


@kernel
def add_steps(
    step_rad: Any, periods: int, kalman_error_rad: Any, steps: Any, is_target: Any, taps: Any, statuses: Any
) -> None:
    """Append each radio's `step_rad` [radio], spread evenly over `periods`, to its `steps` [radio, round].

    NaN breaks the sequence. A step over one period, with `TAPS` before it, is marked in `is_target` [radio, round] to
    be fitted, and scores the `taps` [radio, tap] against the Kalman filter.
    """
    for radio in range(len(step_rad)):
        status, own = statuses[radio], steps[radio]
        if np.isnan(step_rad[radio]):
            status[CONSECUTIVE] = 0
            continue
        target = periods == 1 and status[CONSECUTIVE] >= TAPS
        if target and taps[radio, TAPS - 1] != 0:
            error = step_rad[radio] - _next_step(taps[radio], own, len(own))
            status[COMPARED] += 1
            # The first fits are poor, so the memory is short at first.
            gain = 1 / min(1 + status[COMPARED] / 4, _ERROR_MEMORY_ROUNDS)
            status[OWN_ERROR] += gain * (error**2 - status[OWN_ERROR])
            status[KALMAN_ERROR] += gain * (kalman_error_rad[radio] ** 2 - status[KALMAN_ERROR])
        for _ in range(periods):
            _push(own, is_target[radio], step_rad[radio] / periods, target)
        status[CONSECUTIVE] += periods


@kernel
def refit(steps: Any, is_target: Any, sums: Any, factor: Any, taps: Any) -> None:
    """Add one radio's marked steps to the normal equations, unmark them, and solve for its taps.

    A row of the equations is the `TAPS` steps before the target, a 1, and the target. `sums` is the lower triangle of
    the faded sum of the rows' outer products. `factor` is scratch for its Cholesky factor.
    """
    size, row = TAPS + 2, factor[0]
    for i in range(size):
        for j in range(i + 1):
            sums[i, j] *= 1 - REFIT_ROUNDS / _FIT_MEMORY_ROUNDS
    for at in range(TAPS, len(steps)):
        if is_target[at]:
            for n in range(TAPS):
                row[n] = steps[at - TAPS + n]
            row[TAPS], row[TAPS + 1], is_target[at] = 1, steps[at], False
            for i in range(size):
                value, into = row[i], sums[i]
                for j in range(i + 1):
                    into[j] += value * row[j]
    if sums[TAPS, TAPS] < 2 * TAPS:
        return
    for i in range(size):
        for j in range(min(i, TAPS) + 1):
            left = sums[i, j] * (1 + _RIDGE * (i == j))
            for k in range(j):
                left -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(max(left, 1e-30)) if i == j else left / factor[j, j]
    # The factor's last row is already the right-hand side after forward substitution.
    for i in range(TAPS, -1, -1):
        left = factor[size - 1, i]
        for k in range(i + 1, TAPS + 1):
            left -= factor[k, i] * taps[k]
        taps[i] = left / factor[i, i]


@kernel
def continue_steps(taps: Any, steps: Any) -> None:
    """Fill `steps` beyond its first `TAPS` values with their prediction."""
    for at in range(TAPS, len(steps)):
        steps[at] = _next_step(taps, steps, at)
