"""Captures to soundings to a calibration. No sockets, clocks or files: live runs and replays both call it."""

from typing import Any

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from testbed.assess.diagnosis import Diagnosis
from testbed.assess.series import series_for
from testbed.assess.solution import Solution, solve
from testbed.estimators.rotation import fit_rotation, phase_sensitivity_s
from testbed.model.arrays import decibels
from testbed.model.calibration import Calibration
from testbed.model.errors import InputError, choices_hint
from testbed.model.links import Links, LinkSums
from testbed.model.session import DEFAULT_ESTIMATOR, ESTIMATORS, SMOOTHINGS, Method, Round, Session, why_unfit
from testbed.model.soundings import Soundings
from testbed.phy.receiver import Receiver


def choose(kind: str, name: str, choices: tuple[str, ...]) -> str:
    """One of `choices`, from a name in any letter case."""
    if (chosen := str(name).strip().lower().replace("_", "-")) not in choices:
        raise InputError(f"There is no {kind} {name!r}. {choices_hint(chosen, choices)}")
    return chosen


def estimate(
    soundings: Soundings,
    estimator: str = DEFAULT_ESTIMATOR,
    smooth: str = "none",
    *,
    reference: int | str = 0,
) -> Calibration:
    """One calibration from all the rounds. The channel may change between them; the coefficients may not.

    Args:
        estimator: `ml`, `em`, `aml`, `tls`, `ls`, `weighted-ls`, `linear-array`, `averaged-argos` or `argos`.
        smooth: `none` solves each subcarrier by itself; `auto` pools them, with as much detail as the data show;
            `vieira` pools them into a gain, a phase, a gain slope and a delay.
        reference: The index or name of the antenna whose coefficient is to be 1.

    Data that cannot be calibrated give a calibration whose `status` is `fail`, not an exception.
    """
    estimator = choose("estimator", estimator, ESTIMATORS)
    if reason := why_unfit(estimator, None):
        raise InputError(reason)
    smooth = choose("smoothing", smooth, SMOOTHINGS)
    if not isinstance(soundings, Soundings):
        raise InputError("estimate needs Soundings. Make them with testbed.Soundings or load_soundings.")
    names = soundings.antenna
    if isinstance(reference, str) and reference in names:
        reference = names.index(reference)
    if isinstance(reference, str) or not 0 <= reference < len(names):
        raise InputError(f"There is no antenna {reference!r}. {choices_hint(str(reference), names)}")

    links = Links.from_soundings(soundings)
    rotation = fit_rotation(links)
    sums = LinkSums.from_links(links.derotated(rotation.frequency_hz))
    method = Method(estimator=estimator, smooth=smooth, reference=reference)
    solution = solve(sums, method, soundings.frequency_hz, links.noise_known)
    diagnosis = Diagnosis(solution, links.graph, names, method.limits)
    findings = [*diagnosis.of_fit(links.noise_known), *diagnosis.of_reference(reference)]
    if rotation.std_hz or rotation.rival_hz is not None:
        sensitivity_s = phase_sensitivity_s(links, solution.reference)
        findings += diagnosis.of_rotation(rotation, sensitivity_s)
        solution = solution.less_certain(2 * np.pi * rotation.std_hz * sensitivity_s)
    return _calibration(
        solution,
        frequency_hz=soundings.frequency_hz,
        antenna=names,
        estimator=estimator,
        smooth=smooth,
        findings=tuple(findings),
        rounds=links.channel.shape[1],
        frequency_offset_hz=rotation.frequency_hz,
        time_s=None if links.time_s is None else links.middle_s,
        carrier_hz=soundings.carrier_hz,
    )


class Pipeline:
    """Turns each round into a calibration. The same rounds in the same order give the same bits."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._libraries = ThreadpoolController()
        self._start_afresh((0,) * len(session.settings))

    def _start_afresh(self, restarts: tuple[int | None, ...]) -> None:
        """A radio that has been opened again has new phases, so nothing from before may be averaged in."""
        self._restarts = restarts
        self._receiver = Receiver(self._session)
        self._series = series_for(self._session)

    def process(self, round_: Round) -> Calibration | None:
        """None until a scheme that spans several rounds has reached every antenna."""
        # How BLAS rounds depends on its thread count, and these matrices are too small to gain from threads.
        with self._libraries.limit(limits=1):
            return self._process(round_)

    def _process(self, round_: Round) -> Calibration | None:
        session = self._session
        method, schedule = session.method, session.schedule
        voided = bool(round_.restarts) and round_.restarts != self._restarts
        if voided:
            self._start_afresh(round_.restarts)
        received = self._receiver.receive(round_.captures, round_.start_sample, round_.index)
        # After a restart subscribers must hear at once that what they hold is void, however little is known.
        if not (voided or received.reaches_all):
            return None
        solved = self._series.add(received.observed)
        solution = solved.solution
        against_reference = np.hypot(received.offset_std_rad, received.offset_std_rad[solution.reference])
        against_reference[solution.reference] = 0
        solution = solution.less_certain(against_reference)

        offline = np.array([self._restarts[radio] is None for radio in schedule.antenna_radio])
        diagnosis = Diagnosis(solution, solved.graph, session.antenna, method.limits, offline)
        findings = [
            *diagnosis.of_captures(received.clipped, received.outside_window, received.snr),
            *diagnosis.of_fit(noise_known=True),
            *diagnosis.of_reference(method.reference),
        ]
        if solved.phase_step_rad is not None:
            findings += diagnosis.of_phase_steps(solved.phase_step_rad)
        if not solved.drift_known:
            findings += diagnosis.of_unknown_drift()
        calibration = _calibration(
            solution,
            frequency_hz=schedule.numerology.frequency_hz,
            antenna=session.antenna,
            estimator=method.estimator,
            smooth=method.smooth,
            findings=tuple(findings),
            rounds=solved.rounds,
            frequency_offset_hz=solved.rotation_hz,
            time_s=received.time_s,
            epoch_unix_s=session.epoch_unix_s,
            carrier_hz=session.settings[0].carrier_hz,
            settings=tuple(
                msgspec.json.decode(msgspec.json.encode(settings)) | {"restarts": restarts}
                for settings, restarts in zip(session.settings, self._restarts, strict=True)
            ),
        )
        if calibration.status == "fail":
            self._receiver.forget_timing()
        return calibration


def _calibration(solution: Solution, **fields: Any) -> Calibration:
    telling = solution.heard.any()
    residual = solution.residual[solution.heard] if telling else solution.fit_residual[solution.fit_residual > 0]
    return Calibration(
        coefficient=solution.coefficient,
        std=np.abs(solution.coefficient) * solution.relative_std,
        reference=solution.reference,
        residual_db=decibels(residual.mean()) if len(residual) else None,
        **fields,
    )
