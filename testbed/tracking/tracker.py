"""Tracks each radio's phase from one calibration to the next, whichever worker made them, and detects jumps."""

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Complex, Real, names_where, some
from testbed.core.calibration import Calibration, added_to, with_tracking
from testbed.core.finding import Finding
from testbed.core.finding_kinds import PHASE_JUMP, TIMING, category_of
from testbed.core.links import LinkHealth
from testbed.core.phase_history import PhaseHistory
from testbed.core.phase_model import PhaseModel, Tracking
from testbed.core.received import Received
from testbed.core.run_config import RunConfig
from testbed.kernels.kalman import UNMEASURED_VAR, radio_steps
from testbed.tracking.continuity import LinkSigns, Shapes, sample_links
from testbed.tracking.phase_filter import PhaseFilters

_SAMPLED_SUBCARRIERS = 48
# An unpredicted change this large is reported even by a model that is too young or too uncertain to call it a jump.
_FAST_RAD = np.pi / 2
# Healthy radios' phases can move by this much when a fault begins or ends, and for as long as a timing fault lasts.
_SHAKEN_RAD = np.pi / 6


class Estimate(Struct, frozen=True):
    """A calibration before tracking.

    `phase_var` [radio] is the variance of each radio's phase across the band, relative to the reference antenna's
    radio. `received` is the round's channel estimates, unless another host solved it.
    """

    calibration: Calibration
    phase_var: Real
    links: LinkHealth | None = None
    received: Received | None = None


class Tracker:
    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, schedule = run_config, run_config.schedule
        self._radio = np.array(schedule.antenna_radio[: schedule.antennas])
        self._period_s = schedule.period_s
        self._first_antennas = np.unique(self._radio, return_index=True)[1]
        self._bridged = np.zeros(len(self._radio), dtype=bool)
        self._faults: set[tuple[str, tuple[str, ...]]] = set()
        self._last: tuple[Calibration, Complex, PhaseFilters] | None = None
        self._history = PhaseHistory()
        self._since_s: float | None = None
        self._shapes = Shapes(self._radio)
        # By the number of links, which tells full rounds from tracking rounds.
        self._link_signs: dict[int, LinkSigns] = {}

    def add(self, estimate: Estimate) -> Calibration:
        """The calibration with its tracking, and a finding for any jump. A failed one does not update the models."""
        run_config, calibration, last = self._run_config, estimate.calibration, self._last
        if run_config.schedule.cycle_rounds > 1 or calibration.status == "fail" or calibration.time_s is None:
            return calibration
        sampled = np.s_[:, :: max(len(calibration.frequency_hz) // _SAMPLED_SUBCARRIERS, 1)]
        sample = calibration.coefficient[sampled].astype(np.complex64, order="C")
        if last is None or (last[0].reference, last[0].settings) != (calibration.reference, calibration.settings):
            self._since_s, self._shapes, self._link_signs = calibration.time_s, Shapes(self._radio), {}
            last = calibration, sample, PhaseFilters(len(self._first_antennas), self._period_s)
        _, before, phase_models = last
        # A jump during a round can leave its radio without coefficients. Its previous ones are kept for one round,
        # so that the jump still shows in the next.
        bridged, phase_var = np.isnan(sample[:, 0]), estimate.phase_var
        if some(bridged):
            absent = np.logical_and.reduceat(bridged, self._first_antennas)
            bridged &= ~np.isnan(before[:, 0]) & ~self._bridged & absent[self._radio]
            if some(bridged):
                sample[bridged], phase_var = before[bridged], np.where(absent, UNMEASURED_VAR, phase_var)
        self._bridged, self._last = bridged, (calibration, sample, phase_models)
        anchor, step_rad = self._radio.item(calibration.reference), np.empty(len(self._first_antennas))
        most_rad = radio_steps(before, sample, self._radio, anchor, np.zeros(len(step_rad), np.complex128), step_rad)
        sudden_rad = phase_models.add(calibration.time_s, step_rad, phase_var)
        findings = calibration.findings
        faults = {(finding.code, finding.antennas) for finding in findings if category_of(finding) == "fault"}
        changed, self._faults = faults != self._faults, faults
        if changed or any(code == TIMING.code for code, _ in faults):
            sudden_rad = sudden_rad * (np.abs(sudden_rad) > _SHAKEN_RAD)
        if most_rad > _FAST_RAD:
            fast = np.minimum(np.abs(step_rad), np.abs(phase_models.innovation_rad)) > _FAST_RAD
            sudden_rad = np.where(fast, step_rad, sudden_rad)
        if some(sudden_rad):
            findings += (self._jump(sudden_rad, np.isfinite(step_rad).sum(), anchor),)
        if self._shapes.changed(sample, calibration.std[sampled]):
            self._since_s = calibration.time_s
        each, rounds = phase_models.phase_models()
        if self._has_flipped(calibration.time_s, estimate.received, each, anchor):
            phase_models.note_lost_cycle()
            each, rounds = phase_models.phase_models()
        if some(bridged):
            each = tuple(None if radio in self._radio[bridged] else one for radio, one in enumerate(each))
        limit_deg = run_config.method.limits.phase_error_deg
        tracking = Tracking(
            radio=run_config.schedule.antenna_radio[: len(self._radio)],
            phase_models=each,
            rounds=rounds,
            limit_deg=limit_deg,
            since_s=self._since_s,
        )
        return added_to(self._history, with_tracking(calibration, findings, tracking))

    def _has_flipped(
        self, time_s: float, received: Received | None, models: tuple[PhaseModel | None, ...], anchor: int
    ) -> bool:
        # The users' phases are not tracked, so links to them cannot be compared.
        if received is None or len(models) == 1 or self._run_config.schedule.users:
            return False
        if (links := sample_links(received)) is None:
            return False
        if (signs := self._link_signs.get(len(links.h))) is None:
            signs = self._link_signs[len(links.h)] = LinkSigns(self._radio, links.graph)
        phase_rad, since_s = np.array(
            [(0, np.inf) if one is None else (one.phase_rad, one.since_s) for one in models]
        ).T
        since_s[anchor] = -np.inf
        return signs.flipped(time_s, links.h, phase_rad, since_s)

    def _jump(self, sudden_rad: Real, followed: int, anchor: int) -> Finding:
        radios = np.flatnonzero(sudden_rad)
        # If all the other radios jump by the same angle, it was the reference antenna's radio that jumped.
        if len(radios) == followed > 1 and abs(np.exp(1j * sudden_rad[radios]).mean()) > 0.95:
            radios = np.array([anchor])
        return PHASE_JUMP(
            f"The phase of these antennas changed by up to {np.degrees(np.abs(sudden_rad).max()):.0f} degrees since "
            "the previous round. This calibration has their new phase, and earlier ones are void.",
            names_where(self._run_config.antenna, np.isin(self._radio, radios)),
        )
