"""The model of each radio's phase relative to the reference antenna's radio, as learned in a run.

    phase(t) = level + rate t + x(t)

`level` is a random walk. x is a second-order Gauss-Markov process with the natural frequency w = `pace_rad_s`:

    x'' + 2 damping w x' + w^2 x = white noise

Its parameters cover the resonance of a phase-locked loop, and both smooth and rough phase noise. If `integrated`, w x
is instead a frequency error whose integral adds to `level`, which is smoother still. The state is (level, rate, x, x' /
w). Names in the code and in stored files call x the `spring`, after the damped oscillator of the same equation.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from testbed.core.arrays import Mask, Real, mean_error_deg
from testbed.core.validity import thermal_period_s

# At a damping of exactly 1 the two poles coincide, and `spring_step` would divide by their difference.
CRITICAL_DAMPING = 1.001
_LONGEST_PERIOD_S, _SHORTEST_PERIOD_S = 60.0, 1e-5
_SETTLING_ROUNDS = 40
# Rounds 5 ms apart or closer tell offsets up to 50 Hz from their aliases.
_RESOLVING_S = 6e-3
# A rate counts as a frequency offset if it is this clear, and far faster than any thermal drift.
_OFFSET_DEVIATIONS, _LEAST_OFFSET_RAD_S = 5.0, 0.5
_UNFOLDED = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
# The `parameters` of a phase that never changes.
_NO_DRIFT = (0.0,) * 19


def spring_step(pace_rad_s: Any, damping: Any, integrated: Any, elapsed_s: Any) -> Real:
    """[8, ...], the exact discretisation over `elapsed_s` of a Gauss-Markov process x with variance 1.

    `damping` must not be 1. The rows are:

        0-2: a, b and d of the transition matrix [[a, b], [-b, d]] of (x, x' / w).
        3-4: The change in `level` per unit of x and of x' / w.
        5-7: The variance of the process noise in `level`, and its covariance with that in x and in x' / w.

    Rows 3 to 7 are 0 unless `integrated`.
    """
    split, angle = np.sqrt(np.square(damping) - 1 + 0j), pace_rad_s * elapsed_s
    slow, fast = (np.exp((sign * split - damping) * angle) for sign in (1, -1))
    even, b = ((slow + fast) / 2).real, ((slow - fast) / (2 * split)).real
    a, d = even + damping * b, even - damping * b
    of_x, of_v = b + 2 * damping * (1 - a), 1 - a
    own = 4 * damping * (angle - of_x) + 2 * of_v - of_x**2 - of_v**2
    gains = (of_x, of_v, own, of_x - a * of_x - b * of_v, b * of_x - of_v - d * of_v)
    return np.array([a, b, d, *(gain * integrated for gain in gains)])


class PhaseModel(msgspec.Struct, frozen=True, kw_only=True):
    """One radio's model and its Kalman filter's state.

    Attributes:
        spring_var: The variance of x, in rad^2.
        walk_var_s: The variance that `level` gains in a second.
        measured_var: The variance of the phase that the calibration measured.
        state: The state vector, with `level` counted from the calibration's own phase.
        covariance: The upper triangle of the state's covariance, row by row.
        phase_rad: The calibration's own phase, unwrapped over the run.
        since_s: The time from which `phase_rad` has been followed with no lost cycle, if known.
        shortest_interval_s: The shortest time between two of the rounds that the model was learned from. The rate is
            known only modulo 2 pi over this.
        correction_rad, correction_step_s: What a long linear predictor adds to the predicted phase, at ages of 1, 2,
            ... of these steps. It is linear in between and constant beyond. Empty unless that predictor is in use.
    """

    pace_rad_s: float
    damping: float
    integrated: bool = False
    spring_var: float
    walk_var_s: float
    measured_var: float
    state: tuple[float, ...] = (0.0,) * 4
    covariance: tuple[float, ...] = (0.0,) * 10
    phase_rad: float = 0.0
    since_s: float | None = None
    shortest_interval_s: float | None = None
    correction_rad: tuple[float, ...] = ()
    correction_step_s: float = 0.0

    def parameters(self) -> tuple[float, ...]:
        """The model, its state and the state's covariance, as one row of numbers."""
        model = (self.pace_rad_s, self.damping, self.integrated, self.spring_var, self.walk_var_s)
        return (*model, *self.state, *self.covariance)

    def _carried(self, elapsed_s: float) -> tuple[Real, Real]:
        """The transition matrix F and the process noise covariance Q. A negative time uses the time-reversed model."""
        a, b, d, of_x, of_v, *gained = spring_step(self.pace_rad_s, self.damping, self.integrated, abs(elapsed_s))
        sign = np.sign(elapsed_s)
        carry = np.array([[1, elapsed_s, sign * of_x, of_v], [0, 1, 0, 0], [0, 0, a, sign * b], [0, 0, -sign * b, d]])
        added = np.zeros((4, 4))
        added[2:, 2:] = np.eye(2) - carry[2:, 2:] @ carry[2:, 2:].T
        added[0, [0, 2, 3]] = added[[0, 2, 3], 0] = gained
        return carry, self.spring_var * added + np.diag([self.walk_var_s * abs(elapsed_s), 0, 0, 0])

    @property
    def _seen(self) -> Real:
        """The observation vector h, with phase = h . state."""
        return np.array([1.0, 0, not self.integrated, 0])

    def interpolated_var(self, interval_s: float, share: float) -> float:
        """The variance of the phase as interpolated linearly, a `share` u of the way between rounds T apart.

        With D(t) the variance of the phase's change in a time t, and R = `measured_var`, it is

            (1 - u) D(u T) + u D((1 - u) T) - u (1 - u) D(T) + ((1 - u)^2 + u^2) R
        """
        times_s = np.array([share, 1 - share, 1]) * interval_s
        kept, _, _, of_x, of_v, own, _, _ = spring_step(self.pace_rad_s, self.damping, self.integrated, times_s)
        change = of_x**2 + of_v**2 + own if self.integrated else 2 - 2 * kept
        drift = (self.spring_var * change + self.walk_var_s * times_s) @ [1 - share, share, -share * (1 - share)]
        return max(float(drift), 0) + ((1 - share) ** 2 + share**2) * self.measured_var

    def _settled_var(self, period_s: float) -> float:
        """The steady-state variance of a prediction one period ahead, by iterating the Riccati equation.

        With R = `measured_var`, each round gives P <- F (P - P h^T h P / (h P h^T + R)) F^T + Q.
        """
        (carry, added), phase = self._carried(period_s), self._seen
        covariance = np.diag([0, 0, self.spring_var, self.spring_var])
        for _ in range(_SETTLING_ROUNDS):
            seen = covariance @ phase
            covariance = covariance - np.outer(seen, seen) / (phase @ seen + self.measured_var + 1e-30)
            covariance = carry @ covariance @ carry.T + added
        return float(phase @ covariance @ phase)

    def settled_error_deg(self, period_s: float) -> float:
        """The mean error of a prediction one period ahead, in the steady state."""
        return float(mean_error_deg(self._settled_var(period_s)))

    def period_s(self, phase_error_deg: float) -> float | None:
        """The longest period at which a prediction's mean error stays within the limit; None if none is that short.

        A mean absolute error e allows a variance of pi e^2 / 2. The period is found by bisection.
        """
        most_var = np.radians(phase_error_deg) ** 2 * np.pi / 2
        short_s, long_s = _SHORTEST_PERIOD_S, _LONGEST_PERIOD_S
        if self._settled_var(short_s) > most_var:
            return None
        if self._settled_var(long_s) <= most_var:
            return long_s
        for _ in range(12):
            middle_s = np.sqrt(short_s * long_s)
            short_s, long_s = (middle_s, long_s) if self._settled_var(middle_s) <= most_var else (short_s, middle_s)
        return float(f"{short_s:.2g}")


def observation_ahead(step: Real, integrated: Any, age_s: Real) -> Real:
    """[model, state, age], the row vector h F, from the `spring_step` [row, model, age] over |`age_s`|."""
    a, b, _, of_x, of_v, *_ = step
    sign, direct, seen = np.sign(age_s), 1 - integrated, np.ones((len(a), 4, len(age_s)))
    seen[:, 1], seen[:, 2], seen[:, 3] = age_s, sign * of_x + direct * a, of_v + direct * sign * b
    return seen


def predicted(models: Sequence[PhaseModel | None], age_s: Real) -> Real:
    """[2, model, age]: the change of phase h F s + correction, and its variance h (F P F^T + Q) h^T; 0 for None.

    s is a model's state and P its covariance. h, F and Q are those of `PhaseModel._seen` and `PhaseModel._carried`.
    """
    table = np.array([_NO_DRIFT if one is None else one.parameters() for one in models])[:, :, None]
    pace_rad_s, damping, integrated, spring_var, walk_var_s = table[:, :5].swapaxes(0, 1)
    a, b, _, _, _, own, _, _ = step = spring_step(pace_rad_s, damping, integrated, np.abs(age_s))
    seen, direct = observation_ahead(step, integrated, age_s), 1 - integrated
    variance = np.add.reduce(seen * (table[:, 9 + _UNFOLDED, 0] @ seen), axis=1)
    variance += spring_var * (own + direct * (1 - a**2 - b**2)) + walk_var_s * np.abs(age_s)
    change_rad = np.add.reduce(seen * table[:, 5:9], axis=1)
    for own_rad, one in zip(change_rad, models, strict=True):
        if one is not None and one.correction_rad:
            knots_s = one.correction_step_s * np.arange(len(one.correction_rad) + 1)
            own_rad += np.interp(age_s, knots_s, (0, *one.correction_rad))
    return np.array([change_rad, np.maximum(variance, 0)])


class Tracking(msgspec.Struct, frozen=True, kw_only=True):
    """The phase models of all radios.

    Attributes:
        radio: Each antenna's radio, as an index into `phase_models`.
        phase_models: None for the reference antenna's radio, and for any radio with no coefficient.
        rounds: How many rounds the models were learned from.
        limit_deg: The largest expected phase error that passes.
        since_s: When tracking began, or when last the radios were reopened, the reference antenna changed, or a
            coefficient changed in any way but by its radio's phase.
        interval_s: The run's period, if known.
        step_var: [antenna], the phase variance that steps in its chains have lately added from one full round to the
            next. Empty if there were none.
    """

    radio: tuple[int, ...]
    phase_models: tuple[PhaseModel | None, ...] = msgspec.field(name="motions")
    rounds: int
    limit_deg: float
    since_s: float | None = None
    interval_s: float | None = None
    step_var: tuple[float, ...] = ()

    def fits(self, antennas: int) -> bool:
        whole = all(len(one.state) == 4 and len(one.covariance) == 10 for one in self.phase_models if one is not None)
        whole &= len(self.step_var) in (0, antennas) and all(0 <= one < np.inf for one in self.step_var)
        whole &= self.interval_s is None or 0 < self.interval_s < np.inf
        return (
            whole and len(self.radio) == antennas and all(0 <= radio < len(self.phase_models) for radio in self.radio)
        )

    def predicted(self, age_s: float | Real) -> Real:
        """[3, antenna]: the predicted change of phase, its variance, and the variance of the measured phase.

        For several ages it is [3, age, antenna].
        """
        ages_s = np.atleast_1d(age_s)
        found = np.empty((3, len(ages_s), len(self.phase_models)))
        found[:2] = predicted(self.phase_models, ages_s).swapaxes(1, 2)
        found[2] = [0 if one is None else one.measured_var for one in self.phase_models]
        found = found.take(self.radio, axis=2)
        if self.step_var:
            # A chain may step whenever a burst or a capture begins, so a short age is no safer than a whole period.
            found[1] += np.outer(np.maximum(abs(ages_s) / (self.interval_s or np.inf), ages_s != 0), self.step_var)
        return found if np.ndim(age_s) else found[:, 0]

    def lost_since(self, time_s: float) -> Mask:
        """[antenna], those whose radio's phase has not been followed without a break since that time."""
        starts_s = [(self.since_s, None if one is None else one.since_s) for one in self.phase_models]
        lost = [any(start_s is not None and start_s > time_s for start_s in both) for both in starts_s]
        return np.array(lost)[list(self.radio)]

    def may_be_aliased(self) -> Mask:
        """[antenna], those whose radio has a frequency offset that was measured only with rounds far apart.

        Rounds T apart give an oscillator's offset only modulo 1 / (2 T). A radio that shows none is taken to be locked.
        """
        doubtful = [
            one is not None
            and (one.shortest_interval_s or 0) > _RESOLVING_S
            and one.state[1] ** 2 > max(_OFFSET_DEVIATIONS**2 * one.covariance[4], _LEAST_OFFSET_RAD_S**2)
            for one in self.phase_models
        ]
        return np.array(doubtful)[list(self.radio)]

    def period_s(self, phase_error_deg: float) -> float | None:
        if mean_error_deg(max(self.step_var, default=0.0)) > phase_error_deg:
            return None
        periods_s = [one.period_s(phase_error_deg) or 0 for one in self.phase_models if one is not None]
        return min(*periods_s, _LONGEST_PERIOD_S, float(f"{thermal_period_s(phase_error_deg):.2g}")) or None
