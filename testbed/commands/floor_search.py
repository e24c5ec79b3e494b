"""Has `testbed check` compare two drive levels and two guard times."""

from collections.abc import Iterator

import msgspec
import numpy as np

from testbed.calibrate.pipeline import RoundSolver
from testbed.config.lab import Lab
from testbed.core.arrays import Real
from testbed.core.calibration import Calibration
from testbed.core.run_config import Method, Round
from testbed.core.schedule import Schedule
from testbed.diagnostics.hidden_errors import FEWEST_SETS, Comparison, check_of, difference, floor_deg
from testbed.diagnostics.survey import Check
from testbed.plan.frame import guard_symbols_of, with_guard_symbols
from testbed.runtime.probe import Probe

# The pilots are scaled and the gains left alone, since a change of gain changes a chain's phase too.
_LOWER_DRIVE, _MORE_GUARD_SYMBOLS, _SETS = 0.5, 2, 5
# Compression grows with the power.
DRIVE = Comparison("drive level", "6 dB less drive", 1 - _LOWER_DRIVE**2, "Lower tx_gain_db, and raise rx_gain_db.")
GUARD = "guard time"


def measure_floor(probe: Probe, lab: Lab, schedule: Schedule) -> tuple[list[Check], Real]:
    """The two checks, and [antenna] the root sum square of the errors that they found, in degrees."""
    names, checks, total = lab.antenna_names, list[Check](), np.zeros(len(lab.antenna_names))
    carried_deg = np.array(lab.method().error_floor_deg or total)
    schedule = msgspec.structs.replace(schedule, full_every=1, tracking_turns=())
    guard = guard_symbols_of(schedule) + _MORE_GUARD_SYMBOLS
    longer = Comparison(GUARD, "a longer guard", 1.0, f"Use guard_symbols: {guard}.")
    for comparison, other in ((DRIVE, (schedule, _LOWER_DRIVE)), (longer, (with_guard_symbols(schedule, guard), 1.0))):
        found = [one for one in map(difference, _sets(probe, lab, (schedule, 1.0), other)) if one is not None]
        if len(found) < FEWEST_SETS:
            checks.append(Check(comparison.name, "skip", "too few of its rounds gave a calibration"))
            continue
        found_deg = floor_deg(found, comparison.share)
        checks.append(check_of(comparison, found_deg, carried_deg, lab.limits.phase_error_deg, names))
        total = np.hypot(total, found_deg)
    return checks, total


def _sets(probe: Probe, lab: Lab, *variants: tuple[Schedule, float]) -> Iterator[list[Calibration | None]]:
    """Each set's four calibrations. A variant is a schedule and the pilots' amplitude, and each round stands alone."""
    method = Method(reference=lab.method().reference, limits=lab.method().limits)
    run_configs = [msgspec.structs.replace(probe.controller.run_config(one), method=method) for one, _ in variants]
    solvers = list(map(RoundSolver, run_configs))

    def solved(variant: int, round_: Round) -> Calibration | None:
        estimate = None if round_.faults else solvers[variant].process(round_)
        return None if estimate is None or estimate.calibration.status == "fail" else estimate.calibration

    order = (0, 1, 1, 0)
    for rounds in probe.play_in_sets([(run_configs[n], variants[n][1]) for n in order], _SETS):
        yield list(map(solved, order, rounds))
