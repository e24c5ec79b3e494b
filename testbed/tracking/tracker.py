"""Tracks each radio's phase from one calibration to the next, whichever worker made them, and names jumps and steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Complex, Mask, Real, mean_error_deg, names_where, power, some
from testbed.core.calibration import Calibration, added_to, has_coefficient, with_tracking
from testbed.core.finding import Finding, FindingKind, severity_over
from testbed.core.finding_kinds import CHAIN_STEP, PHASE_JUMP, TIMING, category_of
from testbed.core.links import LinkHealth, Links
from testbed.core.phase_history import PhaseHistory
from testbed.core.phase_model import PhaseModel, Tracking
from testbed.core.received import Received
from testbed.core.run_config import RunConfig
from testbed.kernels.kalman import UNMEASURED_VAR, radio_steps
from testbed.tracking.continuity import LinkSigns, Shapes, StepRate, step_deg
from testbed.tracking.phase_filter import PhaseFilters

TRACKING_LOST = FindingKind(
    "tracking-lost", ("warn", "fail"), "Check the first antenna of each of these radios, or lower full_every."
)

_SAMPLED_SUBCARRIERS = 48
_JUMP_MEMORY_ROUNDS = 64
# An unpredicted change this large is reported even by a model that is too young or too uncertain to call it a jump.
_FAST_RAD = np.pi / 2
# Healthy radios' phases can move by this much when a fault begins or ends, and for as long as a timing fault lasts.
_SHAKEN_RAD = np.pi / 6


class Estimate(Struct, frozen=True):
    """A calibration before tracking.

    `phase_var` [radio] is the variance of each radio's phase across the band, relative to the reference antenna's
    radio. `received` is the round's channel estimates, unless another host solved it. Only a tracking round has
    `receiver_steps` [antenna]: the square of any step in its receiver since the last full round, in rad^2.
    `own_figures` is as in a calibrator's `Step`. Only a recording needs it, so it is computed after publishing.
    """

    calibration: Calibration
    phase_var: Real
    links: LinkHealth | None = None
    received: Received | None = None
    receiver_steps: Real | None = None
    own_figures: Callable[[], Real] | None = None


def own_figures_of(estimate: Estimate | None, antennas: int) -> Real:
    """[3, antenna], the `band_figures` of a round's own estimate, or NaN if it has none."""
    if estimate is None or estimate.own_figures is None:
        return np.full((3, antennas), np.nan)
    return estimate.own_figures()


class Tracker:
    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, schedule = run_config, run_config.schedule
        self._radio = np.array(schedule.antenna_radio[: schedule.antennas])
        self._period_s = schedule.period_s
        self._first_antennas = np.unique(self._radio, return_index=True)[1]
        self._is_first = np.isin(np.arange(len(self._radio)), self._first_antennas)
        self._bridged = np.zeros(len(self._radio), dtype=bool)
        self._faults: set[tuple[str, tuple[str, ...]]] = set()
        self._changed = self._faults
        self._last: tuple[Calibration, Complex, PhaseFilters] | None = None
        self._history = PhaseHistory()
        self._restart(None)

    def _restart(self, time_s: float | None) -> None:
        self._since_s, self._shapes, self._step_rate = time_s, Shapes(self._radio), StepRate(len(self._radio))
        # By the number of links, which tells full rounds from tracking rounds.
        self._link_signs: dict[int, LinkSigns] = {}
        self._rounds, self._jumped_in = 0, np.full(len(self._radio), -np.inf)
        # [radio], those whose very first step was large, and [antenna], those that jumped since the last full round.
        self._began_fast: Mask | None = None
        self._unconfirmed: Mask | None = None

    def add(self, estimate: Estimate) -> Calibration:
        """The calibration with its tracking, and findings for jumps and steps. A failed one updates no model."""
        run_config, calibration, last = self._run_config, estimate.calibration, self._last
        if estimate.receiver_steps is not None and some(estimate.receiver_steps):
            self._step_rate.note(estimate.receiver_steps, calibration.reference)
        if run_config.schedule.cycle_rounds > 1 or calibration.status == "fail" or calibration.time_s is None:
            return calibration
        time_s, reference = calibration.time_s, calibration.reference
        sampled = np.s_[:, :: max(len(calibration.frequency_hz) // _SAMPLED_SUBCARRIERS, 1)]
        sample = calibration.coefficient[sampled].astype(np.complex64, order="C")
        std = calibration.std[sampled].astype(np.float64, order="C")
        if last is None or (last[0].reference, last[0].settings) != (reference, calibration.settings):
            self._restart(time_s)
            last = calibration, sample, PhaseFilters(len(self._first_antennas), self._period_s)
        previous, before, phase_models = last
        # A jump during a round can leave its radio without coefficients. Its previous ones are kept for one round,
        # so that the jump still shows in the next.
        bridged, phase_var = np.isnan(sample[:, 0]), estimate.phase_var
        if some(bridged):
            absent = np.logical_and.reduceat(bridged, self._first_antennas)
            bridged &= ~np.isnan(before[:, 0]) & ~self._bridged & absent[self._radio]
            if some(bridged):
                sample[bridged], phase_var = before[bridged], np.where(absent, UNMEASURED_VAR, phase_var)
        self._bridged, self._last, self._rounds = bridged, (calibration, sample, phase_models), self._rounds + 1
        findings = calibration.findings
        faults = {(finding.code, finding.antennas) for finding in findings if category_of(finding) == "fault"}
        changed, self._faults = faults ^ self._faults, faults
        # A fault that begins in the middle of a round has its full effect only in the next.
        changing, self._changed = changed | self._changed, changed
        is_shaken = bool(changed) or any(code == TIMING.code for code, _ in faults)

        anchor, step_rad = self._radio.item(reference), np.empty(len(self._first_antennas))
        most_rad = radio_steps(before, sample, self._radio, anchor, np.zeros(len(step_rad), np.complex128), step_rad)
        elapsed_s = time_s - (previous.time_s or 0.0)
        steps = self._shapes.steps(before, sample, std, elapsed_s, reference, lambda: phase_models.expected(time_s))
        if steps is not None:
            step_rad = np.where(np.isnan(steps.radio_step_rad), step_rad, steps.radio_step_rad)
            most_rad = np.abs(np.nan_to_num(step_rad)).max()
            if not any(category_of(one) == "settling" for one in (*findings, *previous.findings)):
                # Another fault that begins or ends explains its own antennas' change, and moves the others a little.
                explained = np.isin(calibration.antenna, [name for _, names in changing for name in names])
                is_clear = ~explained & (steps.squared_rad > is_shaken * _SHAKEN_RAD**2)
                findings += self._chain_step(steps.squared_rad * is_clear, calibration)
        sudden_rad = self._follow(phase_models, time_s, step_rad, most_rad, phase_var, is_shaken)
        if some(sudden_rad):
            findings += (self._jump(sudden_rad, np.isfinite(step_rad).sum(), estimate),)
        if self._shapes.changed(sample, std):
            self._since_s = time_s
        if estimate.receiver_steps is not None:
            calibration, findings = self._with_unsounded(calibration, findings)
        elif elapsed_s:
            self._unconfirmed = None
            self._step_rate.end_interval()

        each, rounds = phase_models.phase_models()
        if self._has_flipped(time_s, estimate.received, each, anchor):
            phase_models.note_lost_cycle()
            each, rounds = phase_models.phase_models()
        if some(bridged):
            each = tuple(None if radio in self._radio[bridged] else one for radio, one in enumerate(each))
        step_var = self._step_rate.variance
        tracking = Tracking(
            radio=run_config.schedule.antenna_radio[: len(self._radio)],
            phase_models=each,
            rounds=rounds,
            limit_deg=run_config.method.limits.phase_error_deg,
            since_s=self._since_s,
            interval_s=self._period_s,
            step_var=() if step_var is None else tuple(step_var.tolist()),
        )
        return added_to(self._history, with_tracking(calibration, findings, tracking))

    def _follow(
        self, filters: PhaseFilters, time_s: float, step_rad: Real, most_rad: float, phase_var: Real, is_shaken: bool
    ) -> Real:
        """Update the phase models, and return [radio], the size of any jump that is to be reported, or else 0."""
        sudden_rad = filters.add(time_s, step_rad, phase_var)
        if is_shaken:
            sudden_rad = sudden_rad * (np.abs(sudden_rad) > _SHAKEN_RAD)
        began_fast, self._began_fast = self._began_fast, None
        if most_rad > _FAST_RAD or began_fast is not None:
            # A first step may be a steady frequency offset. It was a jump if the second does not repeat it.
            is_large, is_first = np.abs(step_rad) > _FAST_RAD, filters.has_only_one_step
            self._began_fast = is_large & is_first if some(is_large & is_first) else None
            is_missed = (np.abs(filters.innovation_rad) > _FAST_RAD) & ~is_first
            if began_fast is not None:
                sudden_rad = np.where(began_fast & is_missed, -filters.innovation_rad, sudden_rad)
            sudden_rad = np.where(is_large & is_missed, step_rad, sudden_rad)
        return sudden_rad

    def _chain_step(self, squared_rad: Real, calibration: Calibration) -> tuple[Finding, ...]:
        if not some(stepped := squared_rad > 0):
            return ()
        if self._unconfirmed is not None:
            # The tracking rounds gave the first antenna's step to its whole radio, so it now seems to be the others'.
            of_radio = np.maximum.reduceat(squared_rad, self._first_antennas)[self._radio]
            squared_rad = np.where(self._unconfirmed, of_radio, squared_rad)
            stepped = squared_rad > 0
        self._since_s = calibration.time_s
        self._step_rate.note(squared_rad, calibration.reference)
        evidence = (
            f"These antennas' chains stepped in phase, gain or delay, by up to {step_deg(squared_rad):.0f} degrees "
            "since the previous round. This calibration has their new response, earlier ones are void, and "
            "predictions allow for further steps."
        )
        return (CHAIN_STEP(evidence, names_where(calibration.antenna, stepped)),)

    def _with_unsounded(
        self, calibration: Calibration, findings: tuple[Finding, ...]
    ) -> tuple[Calibration, tuple[Finding, ...]]:
        """Allow for the steps that a tracking round cannot see, in the antennas that it does not sound.

        With v the variance that steps add, std^2 grows by 2 |f|^2 (1 - exp(-v / 2)).
        """
        if self._unconfirmed is not None and not any(one.code == PHASE_JUMP.code for one in findings):
            evidence = (
                "The first antenna of these antennas' radio has jumped, and only a full round can show whether they "
                "jumped with it."
            )
            if some(unsounded := self._unconfirmed & ~self._is_first):
                findings += (TRACKING_LOST(evidence, names_where(calibration.antenna, unsounded)),)
        if (variance := self._step_rate.variance) is None:
            return calibration, findings
        variance = np.maximum(variance, variance[self._first_antennas][self._radio]) * ~self._is_first
        variance[calibration.reference] = 0
        error_deg = mean_error_deg(variance) * has_coefficient(calibration)
        if some(bad := error_deg > (limit_deg := self._run_config.method.limits.phase_error_deg)):
            evidence = (
                "These antennas have stepped lately and a tracking round does not sound them, so their expected phase "
                f"error is up to {min(error_deg.max(), 90):.0f} degrees."
            )
            severity = severity_over(limit_deg, error_deg.max())
            remedy = "Mend the chain that steps, or set full_every to 1."
            findings += (TRACKING_LOST(evidence, names_where(calibration.antenna, bad), severity, remedy),)
        squared = calibration.std**2 - 2 * power(calibration.coefficient) * np.expm1(-variance[:, None] / 2)
        return replace(calibration, std=np.sqrt(squared).astype(calibration.std.dtype)), findings

    def _has_flipped(
        self, time_s: float, received: Received | None, models: tuple[PhaseModel | None, ...], anchor: int
    ) -> bool:
        # The users' phases are not tracked, so links to them cannot be compared.
        if received is None or len(models) == 1 or self._run_config.schedule.users:
            return False
        # Superposed pilots do not give each link by itself.
        if not isinstance(links := received.observed, Links):
            return False
        if (signs := self._link_signs.get(count := len(links.graph.first))) is None:
            signs = self._link_signs[count] = LinkSigns(self._radio, links.graph)
        phases = [(0.0, np.inf) if one is None else (one.phase_rad, one.since_s or 0.0) for one in models]
        phases[anchor] = phases[anchor][0], -np.inf
        return signs.flipped(time_s, links, received.snr[0], phases)

    def _jump(self, sudden_rad: Real, followed: int, estimate: Estimate) -> Finding:
        radios, reference = np.flatnonzero(sudden_rad), estimate.calibration.reference
        # If most of the radios jump by the same angle, it was the reference antenna's radio that jumped. A faint one
        # may be too uncertain to show it.
        if 2 * len(radios) > followed + 1 and abs(np.exp(1j * sudden_rad[radios]).mean()) > 0.95:
            radios = self._radio[[reference]]
        named, jumped = np.isin(self._radio, radios), sudden_rad[self._radio] != 0
        # A radio that jumps again is expected to go on, as when the chain of its only antenna keeps flipping. Jumps in
        # consecutive rounds are left to its phase model, which starts again.
        apart = self._rounds - self._jumped_in
        if some(again := jumped & (apart > 1) & (apart < _JUMP_MEMORY_ROUNDS)):
            self._step_rate.note(again * sudden_rad[self._radio] ** 2, reference)
        self._jumped_in[jumped] = self._rounds
        if estimate.receiver_steps is not None:
            # Of two radios, either may be the one that jumped.
            doubtful = named | (followed == 1)
            self._unconfirmed = doubtful if self._unconfirmed is None else doubtful | self._unconfirmed
        return PHASE_JUMP(
            f"The phase of these antennas changed by up to {np.degrees(np.abs(sudden_rad).max()):.0f} degrees since "
            "the previous round. This calibration has their new phase, and earlier ones are void.",
            names_where(self._run_config.antenna, named),
        )
