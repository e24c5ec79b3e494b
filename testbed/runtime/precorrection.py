"""The first step of a calibrated burst, taken when it is queued, and the phase error to expect after the last.

The user makes weights w from the raw uplink at t0, as if the array were reciprocal. With a(t) a radio's unwrapped
phase, and f and a_c from the newest calibration, the antennas must send

    x = exp(-j (a(t1) - a_c) / 2) * w / (f exp(j (a(t0) - a_c) / 2))

at time t1. The first factor is left to the agent (`late_phase`). For a coupled array, dividing by f becomes solving
M^T x = w for the calibration's matrix M.
"""

import numpy as np

from testbed.bus.messages import Correction, Phases, Withheld
from testbed.core.arrays import Complex, Mask, Real, mean_error_deg, names_where, power
from testbed.core.calibration import Calibration, has_coefficient, tracking_of
from testbed.core.errors import TestbedError
from testbed.core.finding import FAILING_TIMES_LIMIT, Finding, FindingKind
from testbed.core.finding_kinds import INACCURATE, STALE
from testbed.core.phase_history import PhaseHistory, uplink_phase
from testbed.core.validity import thermal_variance
from testbed.kernels.kalman import OVERFIT_ROUNDS

WITHHELD = FindingKind("withheld", ("fail",), "See array.calibration.findings.")
SILENT = FindingKind("silent-antenna", ("warn",), "Make the weights from a new sounding, which leaves them out.")

_REASONS: dict[Withheld, tuple[FindingKind, str, str | None]] = {
    "failed": (WITHHELD, "The newest calibration failed.", None),
    "old": (STALE, "The rounds have stopped, so the newest calibration is stale.", "Leave the calibration slots free."),
    "lost": (
        STALE,
        "Since the uplink was measured, a radio's phase has jumped or could not be followed, or it was reopened.",
        "Sound the users again. If it recurs, shorten period_s.",
    ),
    "uncertain": (
        STALE,
        "The radios' phases cannot be predicted within three times the limit, so the calibration is stale.",
        "Shorten period_s or handover_s, or sound the users again.",
    ),
}
_KNOTS = 5
# A drift model with fewer rounds than this needs its margin even on average.
_YOUNG_ROUNDS = 8


def finding_for(reason: Withheld) -> Finding:
    kind, evidence, remedy = _REASONS[reason]
    return kind(f"Nothing was sent. {evidence}", severity="fail", remedy=remedy)


class Precorrection:
    """The correction by one calibration, for an uplink at `uplink_s`. Raises TestbedError if that has failed.

    Attributes:
        live: [antenna], those that have a coefficient.
    """

    def __init__(self, calibration: Calibration, history: PhaseHistory, uplink_s: float, max_age_s: float) -> None:
        tracking, time_s = tracking_of(calibration), calibration.time_s
        if tracking is None or time_s is None or calibration.status == "fail":
            reasons = " ".join(one.message for one in calibration.findings if one.severity == "fail")
            raise TestbedError(f"Nothing was sent, because the newest calibration failed. {reasons}")
        self._calibration, self._tracking, self._time_s, self._uplink_s = calibration, tracking, time_s, uplink_s
        self._max_age_s, self._uplink = max_age_s, uplink_phase(tracking, time_s, history, uplink_s)
        self.live: Mask = has_coefficient(calibration)
        # The error of the shape across the band is circular, so half of it is in the phase.
        measured_var = np.array([one.measured_var if one else 0 for one in tracking.phase_models])[list(tracking.radio)]
        relative_var = calibration.std**2 / power(calibration.coefficient) - measured_var[:, None]
        self._shape_rad = np.nan_to_num(np.sqrt(np.maximum(relative_var, 0) / 2).mean(axis=1))

    def response(self, weights: Complex | None) -> Complex:
        """The filter for `burst_filter.filtered`, from `weights` [antenna, stream, subcarrier or 1].

        With no weights, each antenna has a stream of its own.
        """
        calibration, live = self._calibration, self.live
        factor = np.exp(-0.5j * self._uplink.shift_rad) * live
        if calibration.matrix is None:
            gain = factor[:, None] / np.where(live[:, None], calibration.coefficient, 1)
            return gain if weights is None else gain[:, None] * weights
        wanted = factor[:, None, None] * (np.eye(len(live))[:, :, None] if weights is None else weights)
        response = np.zeros((*wanted.shape[:2], len(calibration.frequency_hz)), dtype=np.complex128)
        transposed = np.nan_to_num(calibration.matrix[np.ix_(live, live)]).T
        wanted = np.broadcast_to(wanted[live], response[live].shape)
        response[live] = np.linalg.solve(transposed, wanted.transpose(2, 0, 1)).transpose(1, 2, 0)
        return response

    def correction(self, senders: Mask) -> Correction:
        """What the agents need. They withhold the burst if its expected error would begin over the failing limit."""
        failing_var = np.radians(FAILING_TIMES_LIMIT * self._tracking.limit_deg) ** 2 * np.pi / 2
        spent_var = (self._shape_rad**2 + self._uplink.variance / 4)[senders].max(initial=0)
        return Correction(
            phase_rad=tuple(one.phase_rad if one else 0.0 for one in self._tracking.phase_models),
            senders=tuple(np.flatnonzero(senders).tolist()),
            since_s=np.finfo(float).min.item()
            if self._uplink.lost[senders].any()
            else min(self._uplink_s, self._time_s),
            max_age_s=self._max_age_s,
            most_var=4 * float(failing_var - spent_var),
        )

    def expected(
        self, phases: Phases, senders: Mask, start_s: float, duration_s: float
    ) -> tuple[float, float, list[Finding]]:
        """The mean phase error in degrees over a burst that was sent with these phases and at its end, and findings.

        An antenna's variance at time t1 is that of its shape, plus that of (a(t0) + a(t1)) / 2, plus the chains'
        assumed thermal drift. A drift model that has seen few rounds has a margin on its variances. The findings keep
        that margin, and the two figures leave it out, since they are to be right on average.
        """
        names, reference = self._calibration.antenna, self._calibration.reference
        # Each knot but the last stands for an equal part of the burst.
        times_s = start_s + duration_s * np.append((np.arange(_KNOTS - 1) + 0.5) / (_KNOTS - 1), 1)
        tracking = phases.tracking or self._tracking
        drift = self._uplink.half_sum_variance(tracking.predicted(times_s - phases.time_s)[1])
        thermal = sum(
            thermal_variance(at_s - self._time_s, len(names), reference) for at_s in (times_s[-1], self._uplink_s)
        )
        variance = self._shape_rad**2 + drift
        counted = senders.copy()
        counted[[reference, *phases.silent]] = False
        margin = 1 + OVERFIT_ROUNDS / (max(tracking.rounds, _YOUNG_ROUNDS) + 1)
        likely = self._shape_rad**2 + drift / margin + thermal / 2
        measured_deg, error_deg, likely_deg = (
            np.minimum(mean_error_deg(one), 90) * counted for one in (variance, variance + thermal / 2, likely)
        )
        mean_deg: Real = likely_deg.sum(axis=1) / max(int(counted.sum()), 1)
        findings, limit_deg = [], tracking.limit_deg
        if (bad := error_deg[-1] > limit_deg).any():
            evidence = (
                f"By the end of the burst the expected phase error is up to {error_deg[-1].max():.1f} degrees; the "
                f"limit is {limit_deg:g}."
            )
            # The thermal drift is assumed and not measured, so it can only warn.
            fails = measured_deg[-1].max() > FAILING_TIMES_LIMIT * limit_deg
            remedy = "Shorten the burst, period_s or handover_s, or sound the users again."
            findings.append(INACCURATE(evidence, names_where(names, bad), "fail" if fails else "warn", remedy))
        return float(mean_deg[:-1].mean()), float(mean_deg[-1]), findings
