"""Learns a model of each radio's phase, and tracks the phase with it.

A bank of Kalman filters covers a grid of the models in `core.phase_model`, and each filter learns its own noise scale.
The one with the best recent predictions is used. A few extra filters, the explorers, are periodically restarted from
the best one with perturbed parameters, to find models between the grid's points. The models are in continuous time, so
rounds may come at any intervals.
"""

import itertools

import numpy as np

from testbed.core.arrays import Mask, Real
from testbed.core.phase_model import CRITICAL_DAMPING, PhaseModel, predicted, spring_step
from testbed.kernels import kalman
from testbed.kernels.kalman import COVARIANCE, DAMPING, INTEGRATED, PACE, SPRING_VAR, STATE, WALK_SHARE, WALK_VAR
from testbed.tracking.linear_predictor import LinearPredictors

_PACES_PER_PERIOD = 2.0 ** np.arange(-7.5, 1.1, 0.7)
_DAMPINGS = (0.05, 0.3, CRITICAL_DAMPING, 3.0)
# Each kind is the random walk's share of the variance per period, and whether the Gauss-Markov process is integrated.
# An integrated process that is slower than _SLOWEST_INTEGRATED would be lost in rounding error.
_KINDS, _SLOWEST_INTEGRATED = ((0.0, False), (0.03, False), (0.0, True)), 0.02
_EXPLORERS, _EXPLORE_EVERY = 16, 64
# A cost added to each new explorer. Without it the luckiest would always win, and the model would never settle.
_HANDICAP = 5.0
_KEPT_INTERVALS = 16


def _steps(models: Real, elapsed_s: float) -> Real:
    return spring_step(models[PACE], models[DAMPING], models[INTEGRATED], elapsed_s)


class PhaseFilters:
    """`period_s` is the shortest time between rounds."""

    def __init__(self, radios: int, period_s: float) -> None:
        self._period_s, self._time_s, self._calls = period_s, 0.0, 0
        self._rng = np.random.default_rng(0)
        grid = [
            (pace / period_s, damping, share, integrated)
            for pace, damping, (share, integrated) in itertools.product(_PACES_PER_PERIOD, _DAMPINGS, _KINDS)
            if not integrated or (pace > _SLOWEST_INTEGRATED and damping > _DAMPINGS[0])
        ]
        # The first model is a pure random walk, which is used until there is evidence for another.
        walk = (1 / period_s, 3.0, 1.0, False)
        self._banks = np.zeros((radios, kalman.ROWS, 1 + len(grid) + _EXPLORERS))
        self._banks[:, : INTEGRATED + 1] = np.transpose([walk, *grid, *[walk] * _EXPLORERS])
        self._normalise(self._banks.swapaxes(0, 1))
        self._statuses, self._best = np.zeros((radios, kalman.COLUMNS)), np.zeros((radios, kalman.ROWS))
        self._statuses[:, kalman.ROUNDS] = -1
        self._springs: dict[float, Real] = {}
        self._linear = LinearPredictors(radios, period_s)

    def _normalise(self, models: Real) -> None:
        """Scale each model of [row, ...] so that its change of phase over one period has a variance of 1."""
        kept, _, _, of_x, of_v, own, _, _ = _steps(models, self._period_s)
        models[SPRING_VAR] = (1 - models[WALK_SHARE]) / np.where(
            models[INTEGRATED], of_x**2 + of_v**2 + own, 2 - 2 * kept
        )
        models[WALK_VAR] = models[WALK_SHARE] / self._period_s

    def add(self, time_s: float, step_rad: Real, measured_var: Real) -> Real:
        """Update the filters, and return [radio], the size of any phase jump, or else 0.

        `step_rad` [radio] is the change of phase since the last call, modulo 2 pi. NaN resets that radio's filters.
        """
        # Rounded, so that equal intervals share one cached discretisation.
        elapsed_s, self._time_s = (round(time_s - self._time_s, 9) if self._calls else self._period_s), time_s
        self._calls += 1
        # One radio at a time, so that no round takes much longer than the others.
        for radio in range(self._calls % _EXPLORE_EVERY, len(self._banks), _EXPLORE_EVERY):
            if self._statuses[radio, kalman.ROUNDS] >= _EXPLORE_EVERY:
                self._explore(radio)
        if elapsed_s not in self._springs:
            self._springs = dict(list(self._springs.items())[1 - _KEPT_INTERVALS :])
            springs = _steps(self._banks.swapaxes(0, 1), elapsed_s)
            self._springs[elapsed_s] = np.ascontiguousarray(springs.swapaxes(0, 1))
        times_s = (self._period_s, elapsed_s, float(time_s))
        kalman.follow(
            self._banks, self._statuses, self._springs[elapsed_s], times_s, step_rad, measured_var, self._best
        )
        self._linear.add(elapsed_s, self._statuses[:, kalman.STEP], self.innovation_rad)
        return self._statuses[:, kalman.SUDDEN]

    @property
    def innovation_rad(self) -> Real:
        """[radio], how far the newest phase was from its prediction."""
        return self._statuses[:, kalman.INNOVATION]

    @property
    def has_only_one_step(self) -> Mask:
        """[radio], those whose newest step was their first, which nothing predicted."""
        return self._statuses[:, kalman.ROUNDS] == 1

    def expected(self, time_s: float) -> Real:
        """[2, radio], the predicted change of phase up to this time, and its variance, NaN if no step is known yet."""
        models = self.phase_models()[0]
        is_known = (self._statuses[:, kalman.KNOWS_RATE] != 0) & [one is not None for one in models]
        return np.where(is_known, predicted(models, np.array([time_s - self._time_s]))[:, :, 0], [[0.0], [np.nan]])

    def note_lost_cycle(self) -> None:
        """Some radio's phase lost a cycle in the last interval, perhaps because its model has an alias of its rate."""
        self._statuses[:, kalman.SINCE] = self._time_s
        self._statuses[:, kalman.SHORTEST] = self._period_s
        self._linear.break_sequence()

    def _explore(self, radio: int) -> None:
        """Restart the explorers from the best filter's state and cost. All but the first get perturbed parameters."""
        bank, status = self._banks[radio], self._statuses[radio]
        explorers = bank[:, -_EXPLORERS:]
        explorers[:] = bank[:, [int(status[kalman.BEST])]]
        reach = self._rng.standard_normal((3, _EXPLORERS)) * self._rng.random(_EXPLORERS) * (np.arange(_EXPLORERS) > 0)
        pace, damping, share = explorers[: WALK_SHARE + 1].copy()
        # A lightly damped model has a narrow resonance, so its frequency takes smaller steps.
        pace *= np.exp(reach[0] * np.clip(damping, 0.02, 0.4))
        damping, odds = np.clip(damping * np.exp(0.7 * reach[1]), 1e-3, 10), share / (1.001 - share)
        odds = np.maximum(odds, 0.01 * (reach[2] > 0.5)) * np.exp(reach[2])
        slowest = _SLOWEST_INTEGRATED if explorers[INTEGRATED, 0] else 1e-3
        explorers[PACE] = np.clip(pace, slowest / self._period_s, 3 / self._period_s)
        explorers[DAMPING] = np.where(np.abs(damping - 1) < CRITICAL_DAMPING - 1, CRITICAL_DAMPING, damping)
        explorers[WALK_SHARE] = np.minimum(1.001 * odds / (1 + odds), 1)
        # The state holds x' / pace, so it is rescaled when the pace changes.
        faster = explorers[PACE] / bank[PACE, -_EXPLORERS]
        explorers[[STATE + 3, COVARIANCE + 3, COVARIANCE + 6, COVARIANCE + 8, COVARIANCE + 9]] /= faster
        explorers[COVARIANCE + 9] /= faster
        self._normalise(explorers)
        explorers[kalman.COST, 1:] += _HANDICAP
        status[kalman.BEST] = bank.shape[1] - _EXPLORERS
        for elapsed_s, springs in self._springs.items():
            springs[radio, :, -_EXPLORERS:] = _steps(explorers, elapsed_s)

    def phase_models(self) -> tuple[tuple[PhaseModel | None, ...], int]:
        """Each radio's best model, and the fewest rounds that any of them was learned from."""
        statuses = self._statuses.tolist()
        phase_models = tuple(
            None
            if status[kalman.ROUNDS] < 0
            else PhaseModel(
                pace_rad_s=best[PACE],
                damping=best[DAMPING],
                integrated=bool(best[INTEGRATED]),
                spring_var=best[SPRING_VAR],
                walk_var_s=best[WALK_VAR],
                measured_var=status[kalman.MEASURED_VAR],
                state=tuple(best[STATE:COVARIANCE]),
                covariance=tuple(best[COVARIANCE:]),
                phase_rad=status[kalman.PHASE],
                since_s=status[kalman.SINCE],
                shortest_interval_s=status[kalman.SHORTEST] or None,
            )
            for best, status in zip(self._best.tolist(), statuses, strict=True)
        )
        return self._linear.added_to(phase_models), int(
            min((status[kalman.ROUNDS] for status in statuses if status[kalman.ROUNDS] >= 0), default=0)
        )
