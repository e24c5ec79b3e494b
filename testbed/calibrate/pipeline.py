"""The pipeline from a round's captures to its calibration. Live runs and replays both call it.

A round passes once through each stage, in this order:

    phy          channel estimates from the captures
    diagnostics  capture checks, which decide what the fit may use
    calibrate    the running average; after the fit, the error bars
    estimators   the fit
    diagnostics  fit checks, which give the findings
    tracking     each radio's phase model

It uses no sockets, clocks or files, so the same rounds in the same order give the same bits.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from testbed.calibrate.assisted import AssistedCalibrator
from testbed.calibrate.calibrator import Calibrator, SelfCalibrator
from testbed.calibrate.result import Provenance, build_calibration
from testbed.core.calibration import Calibration
from testbed.core.run_config import Round, RunConfig
from testbed.diagnostics.capture_checks import CaptureChecks
from testbed.tracking.tracker import Estimate, Tracker
from testbed.tracking.tracking_round import TrackingRounds


class RoundSolver:
    """The part of the pipeline that each worker runs on its share of the full rounds: all but the phase tracking."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._capture_checks = CaptureChecks(run_config)
        self._reset((0,) * len(run_config.settings))

    def _reset(self, restarts: tuple[int | None, ...]) -> None:
        """Forgets all earlier rounds, as a radio that has been reopened has new phases."""
        run_config, schedule, self._restarts = self._run_config, self._run_config.schedule, restarts
        self._calibrator: Calibrator = (AssistedCalibrator if schedule.users else SelfCalibrator)(run_config)
        self._receiver = self._calibrator.receiver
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
        received = self._receiver.receive(round_.captures, round_.peaks, round_.start_sample, round_.index)
        # After a restart subscribers must hear at once that what they hold is void, however little is known.
        if not (restarted or received.reaches_all):
            return None
        capture_faults = self._capture_checks.examine(received, self._offline)
        if (step := self._calibrator.step(round_, received, capture_faults, at_once=restarted)) is None:
            return None
        if step.needs_cfo:
            self._receiver.request_cfo_update()
        if step.needs_timing:
            self._receiver.forget_timing()
        return Estimate(build_calibration(self._provenance, step.result), step.phase_var, step.links, received)


class Pipeline:
    """Turns each round into a calibration: the workers' parts, and then the tracking that follows them all in order."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._one_thread = run_config, _one_blas_thread()
        self._reset(0)

    def _reset(self, generation: int) -> None:
        """Resets all state, so that a replay matches a worker restart."""
        run_config, self._generation = self._run_config, generation
        self._solvers: dict[int, RoundSolver] = {}
        self._tracker = Tracker(run_config)
        self._tracking_rounds = TrackingRounds(run_config) if run_config.schedule.tracking_turns else None
        self._full: Calibration | None = None

    def process(self, round_: Round) -> Calibration | None:
        """None for a round that comes before a calibration can."""
        return self.finish(round_, self.begin(round_))

    def begin(self, round_: Round) -> Estimate | None:
        """Solves a full round, averaged with the earlier rounds of the same worker. None for a tracking round."""
        if round_.generation != self._generation:
            self._reset(round_.generation)
        if self._run_config.schedule.is_tracking(round_.index):
            return None
        if (worker := round_.worker) not in self._solvers:
            self._solvers[worker] = RoundSolver(self._run_config)
        return self._solvers[worker].process(round_)

    def finish(self, round_: Round, estimate: Estimate | None) -> Calibration | None:
        """Adds the phase tracking to the result of `begin`. Call it in the order of the rounds."""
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
    """BLAS's rounding depends on its thread count, and these matrices are too small to gain from threads."""
    libraries = ThreadpoolController()
    is_one = all(library["num_threads"] == 1 for library in libraries.info())
    return nullcontext if is_one else partial(libraries.limit, limits=1)
