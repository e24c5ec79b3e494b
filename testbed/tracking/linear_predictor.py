"""A long linear predictor of each radio's phase, for drift with more structure than a Kalman model of four states has.

A disciplined oscillator, a fan or a spinning platform puts narrow lines into the drift's spectrum. With d the change of
phase in one period, the predictor is autoregressive:

    d[n + 1] = c + sum over k < 64 of a[k] d[n - k]

a and c are fitted by least squares to the last few thousand rounds. A radio's predictor is used only while its own
record of predictions is clearly better than the Kalman filter's. The stated variance stays that of the Kalman filter.
"""

from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from testbed.core.arrays import Real
from testbed.core.phase_model import PhaseModel, observation_ahead, spring_step
from testbed.kernels import autoregression
from testbed.kernels.autoregression import COMPARED, CONSECUTIVE, KALMAN_ERROR, OWN_ERROR, REFIT_ROUNDS, TAPS

_PERIODS_AHEAD = 16
# A step over more periods than this, or over no whole number of them, breaks the sequence.
_MOST_PERIODS = 3
# The predictor is used after this many comparisons, if its squared error is under this share of the Kalman filter's.
_LEAST_COMPARED, _CLEARLY_BETTER = 500, 0.97


class LinearPredictors:
    def __init__(self, radios: int, period_s: float) -> None:
        self._period_s, self._calls = period_s, 0
        self._steps = np.zeros((radios, TAPS + REFIT_ROUNDS))
        self._is_target = np.zeros(self._steps.shape, dtype=bool)
        self._taps, self._statuses = np.zeros((radios, TAPS + 1)), np.zeros((radios, autoregression.COLUMNS))
        self._sums, self._factor = np.zeros((radios, TAPS + 2, TAPS + 2)), np.empty((TAPS + 2, TAPS + 2))

    def add(self, elapsed_s: float, step_rad: Real, kalman_error_rad: Real) -> None:
        """`step_rad` [radio] is the unwrapped change of phase in `elapsed_s`, or NaN after a jump or a lost cycle."""
        periods = round(elapsed_s / self._period_s)
        if not 1 <= periods <= _MOST_PERIODS or abs(elapsed_s / self._period_s - periods) > 0.01:
            self.break_sequence()
            return
        # The copies are contiguous for any number of radios, so that the kernel is compiled only once.
        held = (self._steps, self._is_target, self._taps, self._statuses)
        autoregression.add_steps(step_rad.copy(), periods, kalman_error_rad.copy(), *held)
        self._calls += 1
        # One radio at a time, so that no round takes much longer than the others.
        for radio in range(self._calls % REFIT_ROUNDS, len(step_rad), REFIT_ROUNDS):
            own = (self._steps[radio], self._is_target[radio], self._sums[radio])
            autoregression.refit(*own, self._factor, self._taps[radio])

    def break_sequence(self) -> None:
        self._statuses[:, CONSECUTIVE] = 0

    def added_to(self, models: tuple[PhaseModel | None, ...]) -> tuple[PhaseModel | None, ...]:
        """The Kalman models [radio], each with a correction towards its linear predictor if that is in use."""
        in_use = [
            radio
            for radio, status in enumerate(self._statuses.tolist())
            if status[CONSECUTIVE] >= TAPS
            and status[COMPARED] >= _LEAST_COMPARED
            and status[OWN_ERROR] < _CLEARLY_BETTER * status[KALMAN_ERROR]
        ]
        if not in_use:
            return models
        result, steps = list(models), np.empty(TAPS + _PERIODS_AHEAD)
        for radio in in_use:
            if (model := models[radio]) is None:
                continue
            steps[:TAPS] = self._steps[radio, -TAPS:]
            autoregression.continue_steps(self._taps[radio], steps)
            ahead = _change_per_state(model.pace_rad_s, model.damping, model.integrated, self._period_s)
            correction_rad = (steps[TAPS:].cumsum() - ahead @ model.state).round(6)
            result[radio] = replace(
                model, correction_rad=tuple(correction_rad.tolist()), correction_step_s=self._period_s
            )
        return tuple(result)


@lru_cache(maxsize=1024)
def _change_per_state(pace_rad_s: float, damping: float, integrated: bool, period_s: float) -> Real:
    """[period ahead, state], the Kalman model's predicted change of phase for a unit of each of its states."""
    ages_s = period_s * np.arange(1, _PERIODS_AHEAD + 1, dtype=np.float64)
    step = spring_step(pace_rad_s, damping, float(integrated), ages_s)
    return observation_ahead(step[:, None], float(integrated), ages_s)[0].T
