"""One trial of a sweep, simulated or replayed, wherever the engine runs it.

A `stamp` is not read. It enters the task's key, so that `--resume` repeats a trial whose code or files have changed.
`own_estimator` is a name from the command line, which the process of the trial must load for itself.
"""

import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.commands.replay import Replayed, replay_rounds, stored_truth, with_method
from testbed.commands.summary import Summary
from testbed.config.edits import seeded
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real, names_where
from testbed.core.calibration import Calibration, expected_error_deg
from testbed.core.errors import InputError
from testbed.core.estimator_registry import named_by_user
from testbed.core.finding import Finding, FindingKind, severity_over
from testbed.core.round_fault import RoundFault
from testbed.core.run_config import Method, Round
from testbed.experiments import sources, sweep
from testbed.experiments.engine import Result
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import RecordingReader
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import known_coefficient, mean_phase_error_deg, phase_errors_deg

PASSED_OVER_LIMIT = FindingKind(
    "passed-over-limit",
    ("warn", "fail"),
    "Chance explains a little over the limit. If it is much, do not rely on a pass at these settings.",
)
_LATE = (RoundFault("late"),)


def simulated(
    text: str, path: str, seed: int, rounds: int, files: dict[str, str], stamp: object, own_estimator: str | None = None
) -> Result:
    lab_file = seeded(text, Path(path), seed)
    sweep.check_simulated(lab := lab_file.lab)
    if own_estimator is not None:
        lab = lab.model_copy(update={"estimator": named_by_user(own_estimator)})
    here = sources.named_files(lab_file)
    for name in files:
        if here.get(name) != files[name]:
            raise _elsewhere(Path(path).parent / name, "Files that a lab file names")
    return _figures(_simulate(lab, rounds), lab.method(), lambda last: known_coefficient(lab, last))


def replayed(path: str, keys: dict[str, Any], digest: str, stamp: object, own_estimator: str | None = None) -> Result:
    if own_estimator is not None:
        named_by_user(own_estimator)
    folder = Path(path)
    if not is_recording(folder) or sources.recording_digest(stored := RecordingReader(folder)) != digest:
        raise _elsewhere(folder, "Recordings")
    run_config = with_method(stored.run_config, keys)
    outcome = replay_rounds(run_config, stored.rounds(), recorded_estimator=stored.run_config.method.estimator)
    return _figures(outcome, run_config.method, lambda last: stored_truth(folder, last), stored.findings())


def _elsewhere(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} is missing on {socket.gethostname()}, or is not as it was when the sweep began. "
        f"{kind} must be at the same path on every worker. Copy or mount it there, and use --resume."
    )


def _simulate(lab: Lab, rounds: int) -> Replayed:
    captured = captured_rounds(lab, rounds)
    if (first := next(captured, None)) is None:
        outcome = Replayed()
        for index in range(rounds):
            outcome.run_stats.add(index, _LATE, None, None)
        return outcome
    return replay_rounds(first[0], _with_late_rounds((round_ for _, round_ in chain([first], captured)), rounds))


def _with_late_rounds(whole: Iterable[Round], count: int) -> Iterator[Round]:
    """Puts back the rounds that the simulator dropped, so that they count as in a live run."""
    expected = 0
    for round_ in whole:
        yield from (Round(index, 0, (), _LATE) for index in range(expected, round_.index))
        yield round_
        expected = round_.index + 1
    yield from (Round(index, 0, (), _LATE) for index in range(expected, count))


def _figures(
    outcome: Replayed,
    method: Method,
    truth_of: Callable[[Calibration], Complex | None],
    of_files: Sequence[Finding] = (),
) -> Result:
    """The errors of the last calibration, with the verdict and the findings of the whole run and `of_files`."""
    last, run_stats, limit_deg = outcome.calibration, outcome.run_stats, method.limits.phase_error_deg
    summary = Summary(last, run_stats.used, [*run_stats.findings(), *of_files])
    figures: Result = {
        "verdict": summary.status,
        "rounds_used": run_stats.used,
        "rounds_failed": run_stats.failed,
        "rounds_discarded": run_stats.discarded,
        "findings": msgspec.to_builtins(summary.findings),
    }
    if last is None:
        return figures
    figures |= {
        "stated_error_deg": _finite(np.mean, np.delete(expected_error_deg(last), last.reference)),
        "residual_db": last.residual_db,
        "held_out_db": last.held_out_db,
        "antennas_missing": int((~np.isfinite(last.coefficient).any(axis=1)).sum()),
    }
    if (truth := truth_of(last)) is not None:
        errors_deg = phase_errors_deg(last, truth)
        figures["true_error_deg"] = mean_phase_error_deg(last, truth)
        figures["worst_antenna_deg"] = _finite(np.max, np.delete(errors_deg, last.reference))
        if summary.status == "pass" and (over := errors_deg > limit_deg).any():
            worst_deg = float(np.nanmax(errors_deg))
            message = f"It passed with a true phase error of up to {worst_deg:.1f} degrees; the limit is {limit_deg:g}."
            finding = PASSED_OVER_LIMIT(message, names_where(last.antenna, over), severity_over(limit_deg, worst_deg))
            figures["findings"] = [msgspec.to_builtins(finding)]
    return figures


def _finite(statistic: Callable[[Real], Any], values: Real) -> float | None:
    return float(statistic(values[np.isfinite(values)])) if np.isfinite(values).any() else None
