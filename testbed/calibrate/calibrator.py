"""The interface between the pipeline and the three kinds of observation, and its form for an array that sounds itself.

Pairwise links and superposed pilots differ only in their `Series`. `assisted` has the form for users' links.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.calibrate.added_errors import UnseenLeakage, added_errors
from testbed.calibrate.own_estimator import LiveOwnEstimator
from testbed.calibrate.result import Result
from testbed.calibrate.series import Series, series_for
from testbed.core.arrays import Real
from testbed.core.band_figures import band_figures
from testbed.core.estimator_registry import own_function
from testbed.core.finding import Finding
from testbed.core.finding_kinds import NOT_RECIPROCAL
from testbed.core.grid import Grid
from testbed.core.links import LinkHealth
from testbed.core.received import Received
from testbed.core.run_config import Round, RunConfig
from testbed.diagnostics.capture_checks import CaptureFaults
from testbed.diagnostics.fit_checks import round_findings
from testbed.kernels.backend import thread_pool
from testbed.phy.receiver import Receiver

# A radio whose phase moves this far in one round may have gained a frequency offset.
_FAST_RAD = np.radians(30)


class Step(Struct, frozen=True):
    """A calibrator's answer to one round.

    Attributes:
        phase_var: [radio], the variance in rad^2 of each one's phase across the band, against the reference's.
        links: Each link's SNR and residual, for the live page.
        needs_timing: Whether the receiver should search for the pilots again.
        needs_cfo: Whether it should measure the carrier frequency offsets again.
        own_figures: Computes the `band_figures` of this round's own estimate; None if one round gives no estimate.
    """

    result: Result
    phase_var: Real
    links: LinkHealth | None = None
    needs_timing: bool = False
    needs_cfo: bool = False
    own_figures: Callable[[], Real] | None = None


class Calibrator(Protocol):
    """Solves the rounds of one run, in order. It may keep earlier rounds, to average them."""

    receiver: Receiver

    def step(self, round_: Round, received: Received, faults: CaptureFaults, at_once: bool) -> Step | None:
        """None if it needs more rounds first. With `at_once` it must answer, even if only with a failure."""


class SelfCalibrator:
    """For schemes in which the array's antennas sound each other."""

    def __init__(self, run_config: RunConfig) -> None:
        self.receiver, self._run_config = Receiver(run_config.schedule, run_config.settings), run_config
        self._series: tuple[Grid, Series] | None = None
        self._is_reciprocal, self._leakage = False, UnseenLeakage(np.array(run_config.schedule.antenna_radio))
        function = own_function(run_config.method.estimator)
        self._own = None if function is None else LiveOwnEstimator(run_config, function)

    def step(self, round_: Round, received: Received, faults: CaptureFaults, at_once: bool) -> Step:
        run_config, grid = self._run_config, received.grid
        if self._series is None or self._series[0] is not grid:
            self._series = grid, series_for(run_config.schedule, run_config.method, grid.frequency_hz)
        solved = self._series[1].add(received.observed, faults.left_out)
        solution = solved.solution
        rounds, phase_var = solved.rounds if run_config.schedule.cycle_rounds == 1 else 1, solved.phase_var
        if (added := added_errors(received, run_config.method, solution.reference, rounds)) is not None:
            solution, phase_var = solution.less_certain(np.sqrt(added.variance)), phase_var + added.of_radios
            if added.of_hardware is not None:
                # On such radios, a misfit that is common to the band is theirs too: leakage, or phase noise in a turn.
                leakage_var = 0.0 if solved.links is None else self._leakage.variance(solution)
                solution = replace(solution, hardware_var=added.of_hardware + solution.common_var + leakage_var)

        links, of_estimator = solved.links, list[Finding]()
        if self._own is not None and links is not None:
            derotated = links.derotated(solved.rotation_hz)
            solution, of_estimator = self._own.solve(derotated, solved.phasor, grid.frequency_hz, solution)
        findings = round_findings(run_config, replace(solved, solution=solution), received, faults)
        coefficient, std = grid.filled(solution.coefficient, solution.relative_std)
        thread_pool.rest()
        coefficient[solution.reference] = solution.coefficient[solution.reference, 0]
        result = Result.of_solution(
            solution,
            coefficient=coefficient,
            std=std,
            findings=(*of_estimator, *findings),
            rounds=solved.rounds,
            frequency_offset_hz=solved.rotation_hz,
            time_s=received.time_s,
        )
        # An echo can begin inside the delay windows. Only a new search would then tell it from a fault of the chains.
        was_reciprocal, self._is_reciprocal = (
            self._is_reciprocal,
            all(one.code != NOT_RECIPROCAL.code for one in findings),
        )
        unaveraged = solved.unaveraged
        return Step(
            result,
            phase_var,
            LinkHealth(received.graph, received.snr, solution.fit_residual * solution.heard if links else None),
            needs_timing=was_reciprocal > self._is_reciprocal or any(one.severity == "fail" for one in findings),
            # A known offset is measured again too, since it may have gone, and so is phase noise.
            needs_cfo=solved.phase_step_rad > _FAST_RAD
            or received.offsets_hz is not None
            or received.hardware_errors is not None,
            own_figures=None if unaveraged is None else lambda: band_figures(unaveraged(), grid.frequency_hz),
        )
