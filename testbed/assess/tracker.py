"""Follows each radio's phase from calibration to calibration, whichever worker made them."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.estimators.motion import MotionFilter
from testbed.model.arrays import Complex, Real
from testbed.model.calibration import Calibration
from testbed.model.finding import Finding
from testbed.model.session import Session
from testbed.model.tracking import Tracking

_SAMPLED_SUBCARRIERS = 48
# Whether or not it was foreseen, a turn this large leaves a user who holds the last calibration with no beam.
_FAST_DEG = 90.0


@dataclass(frozen=True)
class Estimate:
    """`phase_var` [radio] is the variance of each radio's phase across the band, against the reference's."""

    calibration: Calibration
    phase_var: Real


class Tracker:
    def __init__(self, session: Session) -> None:
        self._session, schedule = session, session.schedule
        self._radio = np.array(schedule.antenna_radio)
        self._period_s = schedule.period_samples / schedule.numerology.sample_rate_hz
        self._stride = max(schedule.numerology.subcarriers // _SAMPLED_SUBCARRIERS, 1)
        self._filters: dict[int, MotionFilter] = {}
        self._last: tuple[Calibration, Complex] | None = None

    def add(self, estimate: Estimate) -> Calibration:
        """The calibration with its tracking, and a finding for any jump. One that failed teaches nothing."""
        calibration, variance = estimate.calibration, estimate.phase_var.tolist()
        if self._session.schedule.cycle_rounds > 1 or calibration.status == "fail" or calibration.time_s is None:
            return calibration
        sample = calibration.coefficient[:, :: self._stride]
        last, self._last = self._last, (calibration, sample)
        if last is None or (last[0].reference, last[0].settings) != (calibration.reference, calibration.settings):
            self._filters, last = {}, self._last
        turned = np.einsum("ak,ak->a", sample, last[1].conj())
        turned[np.isnan(turned)] = 0
        turned = np.bincount(self._radio, turned.real) + 1j * np.bincount(self._radio, turned.imag)
        anchor = int(self._radio[calibration.reference])
        step_rad, sudden_rad = np.angle(turned * turned[anchor].conjugate()).tolist(), np.zeros(len(turned))
        for radio in range(len(turned)):
            if radio == anchor or not turned[radio]:
                self._filters.pop(radio, None)
            elif (known := self._filters.get(radio)) is None:
                self._filters[radio] = MotionFilter(self._period_s, calibration.time_s, 0.0, variance[radio])
            else:
                jump_rad = known.add(calibration.time_s, step_rad[radio], variance[radio])
                sudden_rad[radio] = jump_rad or step_rad[radio] * (abs(step_rad[radio]) > np.radians(_FAST_DEG))
        tracking = Tracking(
            radio=self._session.schedule.antenna_radio,
            motions=tuple(self._filters[r].motion() if r in self._filters else None for r in range(len(turned))),
            rounds=min((known.rounds for known in self._filters.values()), default=0),
            limit_deg=self._session.method.limits.phase_error_deg,
        )
        findings = calibration.findings + (self._jump(sudden_rad, anchor) if sudden_rad.any() else ())
        return replace(calibration, findings=findings, _tracking=tracking)

    def _jump(self, sudden_rad: Real, anchor: int) -> tuple[Finding]:
        radios = np.flatnonzero(sudden_rad)
        # When all the others jump alike, it was the reference's radio.
        if len(radios) == len(self._filters) > 1 and abs(np.exp(1j * sudden_rad[radios]).mean()) > 0.95:
            radios = np.array([anchor])
        message = (
            f"These antennas turned by up to {np.degrees(np.abs(sudden_rad).max()):.0f} degrees since the round before. "
            "This calibration has their new phase, and earlier ones are void. Check the frequency reference, or "
            "shorten period_s."
        )
        names = tuple(np.array(self._session.antenna)[np.isin(self._radio, radios)].tolist())
        return (Finding("phase-jump", "warn", names, message),)
