"""How each radio's phase moves against the reference's, as learned in a run.

    phase(t) = level + rate t + x(t)

`level` takes a random walk. x is a damped spring, x'' + 2 damping pace x' + pace^2 x = white noise, which covers
a loop's resonance, a smooth wander and a rough one. If `integrated`, pace x is a frequency that adds to `level`
instead, for a wander that is smoother still. The state is (level, rate, x, x' / pace).
"""

from typing import Any

import msgspec
import numpy as np

from testbed.core.arrays import Real
from testbed.core.validity import thermal_period_s

# At exactly 1 the two roots of the spring meet, and the formula divides by their distance.
CRITICAL_DAMPING = 1.001
_LONGEST_PERIOD_S, _SHORTEST_PERIOD_S = 60.0, 1e-5
_SETTLING_ROUNDS = 40
_UNFOLDED = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


def spring_step(pace_rad_s: Any, damping: Any, integrated: Any, elapsed_s: float) -> Real:
    """[8, ...], what the time does to a spring of variance 1 whose `damping` is not 1.

    a, b and d of the matrix [[a, b], [-b, d]] that carries (x, x' / pace) on; what `level` gains from each of those
    two; and the covariance of what else it gains with itself and with each.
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
    """One radio. `state` counts `level` from the calibration's own phase, whose error has `measured_var`.

    `covariance` is the upper triangle of the state's, row by row. `spring_var` is that of x, and
    `walk_var_s` what `level` gains in a second.
    """

    pace_rad_s: float
    damping: float
    integrated: bool = False
    spring_var: float
    walk_var_s: float
    measured_var: float
    state: tuple[float, ...] = (0.0,) * 4
    covariance: tuple[float, ...] = (0.0,) * 10

    def _carried(self, elapsed_s: float) -> tuple[Real, Real]:
        """The matrix that carries the state on, and the covariance that the time adds. Back is as forward, mirrored."""
        a, b, d, of_x, of_v, *gained = spring_step(self.pace_rad_s, self.damping, self.integrated, abs(elapsed_s))
        sign = np.sign(elapsed_s)
        carry = np.array([[1, elapsed_s, sign * of_x, of_v], [0, 1, 0, 0], [0, 0, a, sign * b], [0, 0, -sign * b, d]])
        added = np.zeros((4, 4))
        added[2:, 2:] = np.eye(2) - carry[2:, 2:] @ carry[2:, 2:].T
        added[0, [0, 2, 3]] = added[[0, 2, 3], 0] = gained
        return carry, self.spring_var * added + np.diag([self.walk_var_s * abs(elapsed_s), 0, 0, 0])

    @property
    def _seen(self) -> Real:
        return np.array([1.0, 0, not self.integrated, 0])

    def predicted(self, age_s: float) -> tuple[float, float]:
        """How far the phase has turned, and that figure's variance."""
        carry, added = self._carried(age_s)
        phase = self._seen @ carry
        variance = phase @ np.array(self.covariance)[_UNFOLDED] @ phase + self._seen @ added @ self._seen
        return float(phase @ self.state), max(float(variance), 0)

    def _settled_var(self, period_s: float) -> float:
        """Of the prediction one period ahead, after many rounds at that period."""
        (carry, added), phase = self._carried(period_s), self._seen
        covariance = np.diag([0, 0, self.spring_var, self.spring_var])
        for _ in range(_SETTLING_ROUNDS):
            seen = covariance @ phase
            covariance = covariance - np.outer(seen, seen) / (phase @ seen + self.measured_var + 1e-30)
            covariance = carry @ covariance @ carry.T + added
        return float(phase @ covariance @ phase)

    def period_s(self, phase_error_deg: float) -> float | None:
        """The longest at which the mean error of a prediction stays within this until the next round; None if none."""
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


class Tracking(msgspec.Struct, frozen=True, kw_only=True):
    """`radio` gives each antenna's, and `phase_models` has None for the reference's radio and any with no coefficient.

    `rounds` is how many the motions were learned from, and `limit_deg` the largest expected error that passes.
    """

    radio: tuple[int, ...]
    phase_models: tuple[PhaseModel | None, ...] = msgspec.field(name="motions")
    rounds: int
    limit_deg: float

    def fits(self, antennas: int) -> bool:
        whole = all(len(one.state) == 4 and len(one.covariance) == 10 for one in self.phase_models if one is not None)
        return (
            whole and len(self.radio) == antennas and all(0 <= radio < len(self.phase_models) for radio in self.radio)
        )

    def predicted(self, age_s: float) -> Real:
        """[3, antenna]: how far each has turned, that figure's variance, and the variance of the phase as measured."""
        of_radio = [
            (0, 0, 0) if one is None else (*one.predicted(age_s), one.measured_var) for one in self.phase_models
        ]
        return np.array(of_radio, dtype=float)[list(self.radio)].T

    def period_s(self, phase_error_deg: float) -> float | None:
        periods_s = [one.period_s(phase_error_deg) or 0 for one in self.phase_models if one is not None]
        return min(*periods_s, _LONGEST_PERIOD_S, float(f"{thermal_period_s(phase_error_deg):.2g}")) or None
