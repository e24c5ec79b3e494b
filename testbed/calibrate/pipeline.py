"""Captures to soundings to a calibration. No sockets, clocks or files: live runs and replays both call it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from testbed.calibrate.assisted import Assisted
from testbed.calibrate.outliers import OutlierRejector
from testbed.calibrate.series import Series, series_for
from testbed.core.arrays import decibels
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choices_hint, choose
from testbed.core.links import LinkHealth, Links
from testbed.core.run_config import DEFAULT_ESTIMATOR, ESTIMATORS, SMOOTHINGS, Method, Round, RunConfig, why_unfit
from testbed.core.soundings import Soundings
from testbed.diagnostics.capture_checks import CaptureChecks, Fault
from testbed.diagnostics.fit_checks import FitChecks
from testbed.estimators.solution import Solution
from testbed.estimators.sums import LinkSums
from testbed.kernels.backend import thread_pool
from testbed.phy.grid import Grid
from testbed.phy.receiver import Receiver
from testbed.tracking.common_rotation import fit_rotation, phase_sensitivity_s
from testbed.tracking.tracker import Estimate, Tracker
from testbed.tracking.tracking_round import TrackingRounds

_FAST_RAD = np.radians(30)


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
    solution = OutlierRejector(method, soundings.frequency_hz).solve(sums, links.noise_known)
    fit_checks = FitChecks(solution, links.graph, names, method.limits)
    findings = [*fit_checks.of_soundings(links), *fit_checks.of_reference(reference)]
    if rotation.std_hz or rotation.rival_hz is not None:
        sensitivity_s = phase_sensitivity_s(links, solution.reference)
        findings += fit_checks.of_rotation(rotation, sensitivity_s)
        solution = solution.less_certain(2 * np.pi * rotation.std_hz * sensitivity_s)
    return _calibration(
        solution,
        coefficient=solution.coefficient.astype(np.complex128),
        std=np.abs(solution.coefficient) * solution.relative_std,
        frequency_hz=soundings.frequency_hz,
        antenna=names,
        radio=soundings.radio,
        estimator=estimator,
        smooth=smooth,
        findings=tuple(findings),
        rounds=links.rounds,
        frequency_offset_hz=rotation.frequency_hz,
        time_s=None if links.time_s is None else float(np.nanmean(links.time_s)),
        carrier_hz=soundings.carrier_hz,
    )


class Calibrator:
    """One worker's part: full rounds to estimates. The same rounds in the same order give the same bits."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._frequency_hz = run_config.schedule.numerology.frequency_hz
        self._radio = tuple(run_config.settings[radio].name for radio in run_config.schedule.antenna_radio)
        self._capture_checks = CaptureChecks(run_config)
        self._start_afresh((0,) * len(run_config.settings))

    def _start_afresh(self, restarts: tuple[int | None, ...]) -> None:
        """A radio that has been opened again has new phases, so nothing from before may be averaged in."""
        run_config, self._restarts = self._run_config, restarts
        self._receiver = Receiver(
            run_config.schedule, run_config.settings, every_subcarrier=bool(run_config.schedule.users)
        )
        self._assisted = Assisted(run_config, self._receiver) if run_config.schedule.users else None
        self._series: tuple[Grid, Series] | None = None
        away = np.array([restarts[radio] is None for radio in run_config.schedule.antenna_radio])
        message = "The agent of these antennas is away, and their earlier coefficients are void. Start it again."
        self._offline = [Fault("offline", away, message)] if away.any() else []
        self._settings = tuple(
            msgspec.json.decode(msgspec.json.encode(settings)) | {"restarts": count}
            for settings, count in zip(run_config.settings, restarts, strict=True)
        )

    def process(self, round_: Round) -> Estimate | None:
        """None until a scheme that spans several rounds has reached every antenna."""
        with self._one_thread():
            return self._process(round_)

    def _process(self, round_: Round) -> Estimate | None:
        run_config, method = self._run_config, self._run_config.method
        voided = bool(round_.restarts) and round_.restarts != self._restarts
        if voided:
            self._start_afresh(round_.restarts)
        received = self._receiver.receive(round_.captures, round_.peaks, round_.start_sample, round_.index)
        # After a restart subscribers must hear at once that what they hold is void, however little is known.
        if not (voided or received.reaches_all):
            return None
        grid, observed, capture_faults = received.grid, received.observed, self._capture_checks.examine(received)
        capture_faults.faults[:0] = self._offline
        if self._assisted is not None:
            return self._assisted.add(round_, received, capture_faults.faults, self._settings, at_once=voided)
        if self._series is None or self._series[0] is not grid:
            self._series = grid, series_for(run_config.schedule, method, grid.frequency_hz)
        if isinstance(observed, Links) and (
            spoiled := [fault.antennas for fault in capture_faults.faults if fault.spoils]
        ):
            left_out = np.any(spoiled, axis=0)
            observed = observed.without(left_out) if 2 * left_out.sum() < len(left_out) else observed
        solved = self._series[1].add(observed)
        # An offset that has set in since they were measured turns a radio fast, and one that is known may have gone.
        if solved.phase_step_rad > _FAST_RAD or received.offsets_hz is not None:
            self._receiver.request_cfo_update()
        solution = solved.solution
        if (offset_rad := received.offset_std_rad) is not None:
            against_reference = np.hypot(offset_rad, offset_rad[solution.reference])
            against_reference[solution.reference] = 0
            solution = solution.less_certain(against_reference)

        links = observed if isinstance(observed, Links) else None
        fit_checks = FitChecks(solution, solved.graph, run_config.antenna, method.limits)
        findings = [*fit_checks.of_round(received, links, capture_faults), *fit_checks.of_reference(method.reference)]
        if not solved.drift_known:
            findings += fit_checks.of_unknown_drift()
        coefficient, std = grid.filled(solution.coefficient, solution.relative_std)
        thread_pool.rest()
        coefficient[solution.reference] = solution.coefficient[solution.reference, 0]
        calibration = _calibration(
            solution,
            coefficient=coefficient,
            std=std,
            frequency_hz=self._frequency_hz,
            antenna=run_config.antenna,
            radio=self._radio,
            estimator=method.estimator,
            smooth=method.smooth,
            findings=tuple(findings),
            rounds=solved.rounds,
            frequency_offset_hz=solved.rotation_hz,
            time_s=received.time_s,
            epoch_unix_s=run_config.epoch_unix_s,
            carrier_hz=run_config.settings[0].carrier_hz,
            settings=self._settings,
        )
        if calibration.status == "fail":
            self._receiver.forget_timing()
        health = LinkHealth(received.graph, received.snr, solution.fit_residual * solution.heard if links else None)
        return Estimate(calibration, solved.phase_var, health)


class Pipeline:
    """Turns each round into a calibration: the workers' parts, and then the tracking that follows them all in order."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._start_afresh(0)

    def _start_afresh(self, generation: int) -> None:
        """As a worker does that has been restarted."""
        run_config, self._generation = self._run_config, generation
        self._calibrators: dict[int, Calibrator] = {}
        self._tracker = Tracker(run_config)
        self._tracking_rounds = TrackingRounds(run_config) if run_config.schedule.tracking_turns else None
        self._full: Calibration | None = None

    def process(self, round_: Round) -> Calibration | None:
        """None for a round that comes before a calibration can."""
        return self.finish(round_, self.begin(round_))

    def begin(self, round_: Round) -> Estimate | None:
        """What a worker makes of a round from its own share of those before. It has no part in a tracking round."""
        if round_.generation != self._generation:
            self._start_afresh(round_.generation)
        if self._run_config.schedule.is_tracking(round_.index):
            return None
        if (worker := round_.worker) not in self._calibrators:
            self._calibrators[worker] = Calibrator(self._run_config)
        return self._calibrators[worker].process(round_)

    def finish(self, round_: Round, estimate: Estimate | None) -> Calibration | None:
        """In the order of the rounds."""
        if estimate is not None:
            self._full = estimate.calibration
        elif (
            self._tracking_rounds is not None
            and self._full is not None
            and self._run_config.schedule.is_tracking(round_.index)
        ):
            with self._one_thread():
                estimate = self._tracking_rounds.process(round_, self._full)
        return None if estimate is None else self._tracker.add(estimate)


def _one_blas_thread() -> Callable[[], AbstractContextManager[Any]]:
    """How BLAS rounds depends on its thread count, and these matrices are too small to gain from threads."""
    libraries = ThreadpoolController()
    is_one = all(library["num_threads"] == 1 for library in libraries.info())
    return nullcontext if is_one else partial(libraries.limit, limits=1)


def _calibration(solution: Solution, **fields: Any) -> Calibration:
    residual = solution.residual[solution.heard]
    residual = residual if len(residual) else solution.fit_residual[solution.fit_residual > 0]
    return Calibration(
        reference=solution.reference,
        residual_db=decibels(np.add.reduce(residual) / len(residual)) if len(residual) else None,
        held_out_db=None if solution.held_out is None else decibels(solution.held_out),
        **fields,
    )
