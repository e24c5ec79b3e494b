"""Each radio's unwrapped phase in the past rounds of a run, for correcting an uplink that is older than the burst.

An oscillator of phase p enters the uplink as exp(-j p), the downlink as exp(+j p), and so the coefficient f as
exp(j a) with a = 2 p. For an uplink at t0 and a downlink at t1,

    downlink(t1) = uplink(t0) f(t0) exp(j (a(t1) - a(t0)) / 2)

Halving is right only if no whole cycle of a has been lost between the two times.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Mask, Real
from testbed.core.phase_model import Tracking

_MOST_ROUNDS, _MOST_VALUES, _FIRST_ROUNDS, _MOST_KEPT_TIMES = 2**14, 2**20, 64, 256


def most_history_bytes(radios: int) -> int:
    return 8 * min(_MOST_ROUNDS * (1 + radios), _MOST_VALUES)


class PhaseHistory:
    """A table [round, 1 + radio]: the round's time, and each radio's phase, or NaN if it is not tracked.

    When the table is full, its older half is dropped. One thread may add rounds while others read.
    """

    def __init__(self, table: Real | None = None) -> None:
        # The buffer and the number of its rows in use, replaced together.
        self._rows = (np.empty((0, 1)), 0) if table is None else (table, len(table))
        self._kept_s: deque[float] = deque(maxlen=_MOST_KEPT_TIMES)

    def add(self, time_s: float, tracking: Tracking) -> None:
        row = [time_s, *(np.nan if one is None else one.phase_rad for one in tracking.phase_models)]
        table, count = self._rows
        if len(row) != table.shape[1]:
            table, count = np.empty((0, len(row))), 0
        if count and not time_s > table[count - 1, 0]:  # A run's closing message repeats its last round.
            return
        if count == len(table):
            staying = table if count < min(_MOST_ROUNDS, _MOST_VALUES // len(row)) else table[self._staying(table)]
            table, count = np.empty((max(2 * len(staying), _FIRST_ROUNDS), len(row))), len(staying)
            table[:count] = staying
        table[count] = row
        self._rows = table, count + 1

    def keep(self, time_s: float) -> None:
        """Keep the rounds on either side of this moment, however old they become."""
        self._kept_s.append(time_s)

    def _staying(self, table: Real) -> Mask:
        most = min(_MOST_ROUNDS, _MOST_VALUES // table.shape[1])
        staying = np.arange(len(table)) >= len(table) - most // 2
        after = np.searchsorted(table[:, 0], list(self._kept_s))
        staying[np.clip([after - 1, after], 0, len(table) - 1).astype(int)] = True
        return staying

    def until(self, time_s: float) -> Real:
        """The table's rows up to and including this time."""
        table, count = self._rows
        return table[: np.searchsorted(table[:count, 0], time_s, side="right")]


class UplinkPhase(NamedTuple):
    """The radios' phases a(t0) at the time of an uplink. The arrays are [antenna].

    Attributes:
        shift_rad: a(t0) minus the phase of the calibration.
        variance: That of `shift_rad`, and an allowance for chains that have stepped lately.
        lost: Where a cycle may have been lost between the uplink and the calibration.
        is_measured: Whether it is interpolated between two rounds, and not predicted.
    """

    shift_rad: Real
    variance: Real
    lost: Mask
    is_measured: bool

    def half_sum_variance(self, burst_variance: Real) -> Real:
        """The variance of (a(t0) + a(t1)) / 2, given that of the predicted a(t1).

        It is (v0 + v1) / 4. If both phases are predicted their errors are correlated, and the standard deviations add.
        """
        correlated = 0 if self.is_measured else 2 * np.sqrt(self.variance * burst_variance)
        return (self.variance + burst_variance + correlated) / 4


def uplink_phase(tracking: Tracking, time_s: float, history: PhaseHistory | None, uplink_s: float) -> UplinkPhase:
    """The phases at `uplink_s`, for the calibration of `time_s`: from the history, or else from the drift model."""
    radio, lost = list(tracking.radio), tracking.lost_since(min(uplink_s, time_s))
    table = np.empty((0, 1)) if history is None else history.until(time_s)
    after = int(np.searchsorted(table[:, 0], uplink_s, side="right"))
    # Only an oscillator's phase is halved, and a chain's step may be in the downlink in full. The burst's prediction
    # has its variance once, so three more here leave it whole in `half_sum_variance`.
    of_steps = 3 * np.array(tracking.step_var or 0.0)
    if not 0 < after < len(table):
        shift_rad, variance, _ = tracking.predicted(uplink_s - time_s)
        return UplinkPhase(shift_rad, np.maximum(variance, of_steps), lost, is_measured=False)
    (early_s, *early_rad), (late_s, *late_rad) = table[after - 1 : after + 1]
    share = (uplink_s - early_s) / (late_s - early_s)
    shift_rad, variance = np.zeros((2, len(early_rad)))
    for index, model in enumerate(tracking.phase_models):
        if model is not None:
            shift_rad[index] = (1 - share) * early_rad[index] + share * late_rad[index] - model.phase_rad
            variance[index] = model.interpolated_var(late_s - early_s, share)
    lost = lost | np.isnan(shift_rad)[radio]
    return UplinkPhase(np.nan_to_num(shift_rad)[radio], variance[radio] + of_steps, lost, is_measured=True)
