"""The pipeline from a round's captures to its calibration. Live runs and replays both call it.

A round passes once through each stage, in this order:

    phy          channel estimates from the captures
    diagnostics  capture checks, which decide what the fit may use
    calibrate    the running average; after the fit, the error bars
    estimators   the fit
    diagnostics  fit checks, which give the findings
    tracking     each radio's phase model

A round that a passing packet has spoiled leaves from the first stage, and changes none of them.

It uses no sockets, clocks or files, so the same rounds in the same order give the same bits.
"""

from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from testbed.calibrate.assisted import AssistedCalibrator
from testbed.calibrate.calibrator import Calibrator, SelfCalibrator
from testbed.calibrate.result import Provenance, build_calibration
from testbed.calibrate.screening import FrozenCaptures, HeldOut, PacketGate
from testbed.core.arrays import Mask, names_where, some
from testbed.core.calibration import Calibration
from testbed.core.round_fault import HELD_OUT, RoundFault
from testbed.core.run_config import Round, RunConfig
from testbed.diagnostics.capture_checks import CaptureChecks, frozen_capture
from testbed.diagnostics.pilot_checks import PilotChecks
from testbed.tracking.tracker import Estimate, Tracker
from testbed.tracking.tracking_round import TrackingRounds

# More than a worker can have begun and not yet finished.
_REMEMBERED_ROUNDS = 1024


class RoundSolver:
    """The part of the pipeline that each worker runs on its share of the full rounds: all but the phase tracking.

    It raises HeldOut for a round that a passing packet has spoiled.
    """

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._capture_checks, self._frozen = CaptureChecks(run_config), FrozenCaptures(run_config.schedule)
        self._reset((0,) * len(run_config.settings))

    def _reset(self, restarts: tuple[int | None, ...]) -> None:
        """Forgets all earlier rounds, as a radio that has been reopened has new phases."""
        run_config, schedule, self._restarts = self._run_config, self._run_config.schedule, restarts
        self._calibrator: Calibrator = (AssistedCalibrator if schedule.users else SelfCalibrator)(run_config)
        self._receiver, self._gate = self._calibrator.receiver, PacketGate(run_config)
        self._pilot_checks = PilotChecks(run_config)
        self._receiver.before_new_search = self._gate.check
        self._provenance = Provenance.of_run(run_config, restarts)
        self._offline = np.array([restarts[radio] is None for radio in schedule.antenna_radio])

    def process(self, round_: Round) -> Estimate | None:
        """None until a scheme that spans several rounds has reached every antenna."""
        with self._one_thread():
            return self._process(round_)

    def _process(self, round_: Round) -> Estimate | None:
        restarted = bool(round_.restarts) and round_.restarts != self._restarts
        if restarted:
            self._reset(round_.restarts)
        self._gate.begin_round(frozen := self._frozen.add(round_))
        received = self._receiver.receive(round_.captures, round_.peaks, round_.start_sample, round_.index)
        self._gate.spilled = received.spilled
        if received.powers is not self._pilot_checks.powers:
            self._pilot_checks.examine(round_, received, self._receiver)
        # After a restart subscribers must hear at once that what they hold is void, however little is known.
        if not (restarted or received.reaches_all):
            return None
        capture_faults = self._capture_checks.examine(received, self._offline, frozen, self._pilot_checks.found)
        if (step := self._calibrator.step(round_, received, capture_faults, at_once=restarted)) is None:
            return None
        if step.needs_cfo:
            self._receiver.request_cfo_update()
        if step.needs_timing:
            self._receiver.forget_timing()
        calibration = build_calibration(self._provenance, step.result)
        return Estimate(calibration, step.phase_var, step.links, received, own_figures=step.own_figures)


class Pipeline:
    """Turns each round into a calibration: the workers' parts, and then the tracking that follows them all in order."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._held_out: deque[int] = deque(maxlen=_REMEMBERED_ROUNDS)
        self._reset(0)

    def _reset(self, generation: int) -> None:
        """Resets all state, so that a replay matches a worker restart."""
        run_config, self._generation = self._run_config, generation
        self._solvers: dict[int, RoundSolver] = {}
        self._tracker = Tracker(run_config)
        self._tracking_rounds = TrackingRounds(run_config) if run_config.schedule.tracking_turns else None
        self._full: Calibration | None = None
        self._frozen, self._tracking_gate = FrozenCaptures(run_config.schedule), PacketGate(run_config)
        if self._tracking_rounds is not None:
            self._tracking_rounds.receiver.before_new_search = self._tracking_gate.check

    def faults_of(self, round_: Round) -> tuple[RoundFault, ...]:
        """Why a finished round gave no calibration. Empty if it only came before a calibration can."""
        return round_.faults or ((HELD_OUT,) if round_.index in self._held_out else ())

    def process(self, round_: Round) -> Calibration | None:
        """None for a round that is held out, or that comes before a calibration can."""
        return self.finish(round_, self.begin(round_))

    def begin(self, round_: Round) -> Estimate | None:
        """Solves a full round, averaged with the earlier rounds of the same worker. None for a tracking round."""
        if round_.generation != self._generation:
            self._reset(round_.generation)
        if self._run_config.schedule.is_tracking(round_.index):
            return None
        if (worker := round_.worker) not in self._solvers:
            self._solvers[worker] = RoundSolver(self._run_config)
        try:
            return self._solvers[worker].process(round_)
        except HeldOut:
            self._held_out.append(round_.index)
            return None

    def finish(self, round_: Round, estimate: Estimate | None) -> Calibration | None:
        """Adds the phase tracking to the result of `begin`. Call it in the order of the rounds."""
        frozen = self._frozen.add(round_)
        if estimate is not None:
            self._full = estimate.calibration
        elif (
            self._tracking_rounds is not None
            and self._full is not None
            and self._run_config.schedule.is_tracking(round_.index)
        ):
            self._tracking_gate.begin_round(frozen)
            try:
                with self._one_thread():
                    estimate = self._tracking_rounds.process(round_, self._full)
                self._tracking_gate.spilled = 0.0 if estimate.received is None else estimate.received.spilled
            except HeldOut:
                self._held_out.append(round_.index)
        return None if estimate is None else self._tracker.add(_failed_if_used(frozen, estimate))


def _failed_if_used(frozen: Mask, estimate: Estimate) -> Estimate:
    """Fails an estimate that has coefficients from the frozen captures `frozen` [antenna], and does not say so.

    A worker sees only its own full rounds, so it misses a repeat of a tracking round or of another worker's round.
    """
    if not some(frozen) or (fault := frozen_capture(frozen)) is None:
        return estimate
    calibration = estimate.calibration
    named = [name for one in calibration.findings if one.code == fault.kind.code for name in one.antennas]
    used = frozen[: len(calibration.antenna)] & np.isfinite(calibration.coefficient).any(axis=1)
    if not (used := used & ~np.isin(calibration.antenna, named)).any():
        return estimate
    finding = fault.kind(fault.evidence, names_where(calibration.antenna, used), "fail")
    return msgspec.structs.replace(
        estimate, calibration=replace(calibration, findings=(*calibration.findings, finding))
    )


def _one_blas_thread() -> Callable[[], AbstractContextManager[Any]]:
    """BLAS's rounding depends on its thread count, and these matrices are too small to gain from threads."""
    libraries = ThreadpoolController()
    is_one = all(library["num_threads"] == 1 for library in libraries.info())
    return nullcontext if is_one else partial(libraries.limit, limits=1)
