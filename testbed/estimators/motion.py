"""Learns how one radio's phase moves, and follows it.

A Kalman filter runs for each of a grid of the models in `model.tracking`, and learns its own scale. The one that has
predicted best of late is believed. The models are in continuous time, so rounds may come at any intervals.
"""

from functools import lru_cache

import numpy as np

from testbed.kernels import kalman
from testbed.model.arrays import Real
from testbed.model.tracking import CRITICAL_DAMPING, Motion, spring_step

_PACES_PER_PERIOD = 2.0 ** np.arange(-8, 1.1, 0.6)
_DAMPINGS = (0.04, 0.3, CRITICAL_DAMPING, 3.0)
_WALK_SHARES = (0.0, 0.04, 0.3)
_MEMORY_ROUNDS = 1000
# Until there are data: the step over a period, and the rate's share of a half turn in one.
_FIRST_STEP_RAD, _FIRST_RATE = 0.1, 0.5
# The best of many models fitted to few rounds fits too well, by about this many rounds' worth.
_FLATTERY = 12.0
_JUMP_DEVIATIONS, _LEAST_JUMP_RAD, _ROUNDS_TO_JUDGE = 6.0, np.radians(5), 6


class _Bank:
    """The models, each with a variance of 1 in the change of phase over a period. The last is a walk alone."""

    def __init__(self, period_s: float) -> None:
        grid = [np.ravel(axis) for axis in np.meshgrid(_PACES_PER_PERIOD / period_s, _DAMPINGS, _WALK_SHARES)]
        self.pace_rad_s, self.damping, share = np.column_stack([grid, (1 / period_s, 3.0, 1.0)])
        self.spring = lru_cache(maxsize=16)(lambda elapsed_s: spring_step(self.pace_rad_s, self.damping, elapsed_s))
        self.noise = np.array([(1 - share) / (2 - 2 * self.spring(period_s)[0]), share / period_s])


_bank = lru_cache(maxsize=4)(_Bank)


class MotionFilter:
    """`period_s` is the shortest time between rounds. The first measurement is `phase_rad` at `time_s`."""

    def __init__(self, period_s: float, time_s: float, phase_rad: float, measured_var: float) -> None:
        self._bank, self._period_s = _bank(period_s), period_s
        models = len(self._bank.damping)
        self._scale, self._cost = np.full(models, _FIRST_STEP_RAD**2), np.zeros(models)
        # Before any evidence, a walk.
        self._cost[-1], self._best = -1e-9, models - 1
        self._state, self._covariance = np.zeros((4, models)), np.zeros((4, 4, models))
        self.rounds = self._jumps = 0
        self._time_s = time_s
        self._start(phase_rad, measured_var)

    def _start(self, phase_rad: float, measured_var: float) -> None:
        self._covariance[:], self._state[:], self._state[0] = 0, 0, phase_rad
        spring_var = self._bank.noise[0] * self._scale
        self._covariance[[0, 2, 3], [0, 2, 3]], self._covariance[[0, 2], [2, 0]] = spring_var, -spring_var
        self._covariance[0, 0] += measured_var
        self._covariance[1, 1] = (_FIRST_RATE * np.pi / self._period_s) ** 2
        self._phase_rad, self._measured_var, self._knows_rate = phase_rad, measured_var, False

    def add(self, time_s: float, step_rad: float, measured_var: float) -> float:
        """`step_rad` is the turn since the last measurement, modulo a cycle. Returns the size of a jump, or else 0."""
        # Rounded, so that equal intervals are equal.
        elapsed_s, self._time_s = round(time_s - self._time_s, 9), time_s
        spring = self._bank.spring(elapsed_s)
        expected_rad, variance = self._expected(spring, elapsed_s)
        surprise_rad = (self._phase_rad + step_rad - expected_rad + np.pi) % (2 * np.pi) - np.pi
        limit_rad = max(_JUMP_DEVIATIONS * (variance * self._caution + measured_var) ** 0.5, _LEAST_JUMP_RAD)
        jumped = self.rounds >= _ROUNDS_TO_JUDGE and abs(surprise_rad) > limit_rad
        self._jumps = self._jumps + 1 if jumped else 0
        self._phase_rad, self._measured_var = expected_rad + surprise_rad, measured_var
        if self._jumps > 1:
            # Twice running is a new frequency or a new temper, and what was learned no longer holds.
            self._scale[:], self._cost[:], self.rounds = np.maximum(self._scale, _FIRST_STEP_RAD**2), 0, 0
            self._start(self._phase_rad, measured_var)
            return float(surprise_rad)
        if jumped:
            self._covariance[0, 0] += 100
        learning = max(2 / (self.rounds + 5), 2 / _MEMORY_ROUNDS) * (self._knows_rate and not jumped)
        step = (spring, self._bank.noise, elapsed_s, self._phase_rad, measured_var + 1e-14, learning)
        kalman.step(*step, 1 - 1 / _MEMORY_ROUNDS, self._state, self._covariance, self._scale, self._cost)
        self.rounds, self._knows_rate, self._best = self.rounds + 1, True, int(self._cost.argmin())
        return float(surprise_rad) * jumped

    @property
    def _caution(self) -> float:
        return 1 + _FLATTERY / (self.rounds + 1)

    def _expected(self, spring: Real, elapsed_s: float) -> tuple[float, float]:
        """`Motion.predicted` of the best model, without building it."""
        best = self._best
        a, b, _ = spring[:, best].tolist()
        phase, (spring_var, walk_var_s) = np.array([1, elapsed_s, a, b]), self._bank.noise[:, best].tolist()
        added = self._scale[best] * (spring_var * (1 - a * a - b * b) + walk_var_s * elapsed_s)
        return float(phase @ self._state[:, best]), max(float(phase @ self._covariance[..., best] @ phase + added), 0)

    def motion(self) -> Motion:
        best, caution = self._best, self._caution
        level_rad, *rest = self._state[:, best].tolist()
        spring_var, walk_var_s = (self._bank.noise[:, best] * (self._scale[best] * caution)).tolist()
        return Motion(
            pace_rad_s=float(self._bank.pace_rad_s[best]),
            damping=float(self._bank.damping[best]),
            spring_var=spring_var,
            walk_var_s=walk_var_s,
            measured_var=self._measured_var,
            state=(level_rad - self._phase_rad, *rest),
            covariance=tuple((self._covariance[..., best] * caution).ravel().tolist()),
        )
