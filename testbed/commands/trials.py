"""One trial of a sweep, simulated or replayed, wherever the engine runs it.

A `stamp` is not read. It is there so that the task is another once the code or a file has changed.
"""

import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.calibrate.pipeline import Pipeline
from testbed.commands.replay import stored_truth, with_estimator
from testbed.commands.summary import Summary
from testbed.config.edits import seeded
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choices_hint
from testbed.core.finding import Finding, severity_over
from testbed.core.round_fault import RoundFault
from testbed.core.run_config import Method, Round, RunConfig
from testbed.core.run_stats import RunStats
from testbed.estimators.solution import phase_error_deg
from testbed.experiments import sources, sweep
from testbed.experiments.engine import Result
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import Recording
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, phase_errors_deg, true_coefficient


def simulated(text: str, path: str, seed: int, rounds: int, files: dict[str, str], stamp: object) -> Result:
    lab_file = seeded(text, Path(path), seed)
    sweep.check_simulated(lab := lab_file.lab)
    here = sources.named_files(lab_file)
    for name in files:
        if here.get(name) != files[name]:
            raise _elsewhere(Path(path).parent / name, "Files that a lab file names")
    return _figures(_simulated_rounds(lab, rounds), lambda last: true_coefficient(lab, last))


def replayed(path: str, keys: dict[str, Any], digest: str, stamp: object) -> Result:
    folder = Path(path)
    if not is_recording(folder) or sources.recording_digest(stored := Recording(folder)) != digest:
        raise _elsewhere(folder, "Recordings")
    run_config = with_method(stored.run_config, keys)
    rounds = ((run_config, round_) for round_ in stored.rounds())
    return _figures(rounds, lambda last: stored_truth(folder, last), stored.findings())


def _elsewhere(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} is missing on {socket.gethostname()}, or is not as it was when the sweep began. "
        f"{kind} must be at the same path on every worker. Copy or mount it there, and use --resume."
    )


def with_method(run_config: RunConfig, keys: dict[str, Any]) -> RunConfig:
    """`keys` are a lab file's. What they leave out stays as it was recorded."""
    recorded = msgspec.to_builtins(run_config.method)
    method = recorded | keys | {"limits": recorded["limits"] | keys.get("limits", {})}
    if "reference" in keys:
        if (name := keys["reference"] or run_config.antenna[0]) not in run_config.antenna:
            raise InputError(f"No antenna is named {name!r}. {choices_hint(name, run_config.antenna)}")
        method["reference"] = run_config.antenna.index(name)
    changed = msgspec.structs.replace(run_config, method=msgspec.convert(method, Method))
    return with_estimator(changed, changed.method.estimator)


def _simulated_rounds(lab: Lab, rounds: int) -> Iterator[tuple[RunConfig | None, Round]]:
    """With the spoiled rounds put back, so that they count as in a live run."""
    expected = 0
    for run_config, round_ in chain(captured_rounds(lab, rounds), [(None, Round(rounds, 0, ()))]):
        yield from ((None, Round(index, 0, (), (RoundFault("late"),))) for index in range(expected, round_.index))
        if run_config is not None:
            yield run_config, round_
        expected = round_.index + 1


def _figures(
    rounds: Iterable[tuple[RunConfig | None, Round]],
    truth_of: Callable[[Calibration], Complex | None],
    of_files: Sequence[Finding] = (),
) -> Result:
    """Of the last calibration, with the verdict and the findings of the whole run and `of_files`."""
    pipeline, run_stats, last, limit_deg = None, RunStats(), None, 0.0
    for run_config, round_ in rounds:
        newest = None
        if run_config is not None and not round_.faults:
            pipeline, limit_deg = pipeline or Pipeline(run_config), run_config.method.limits.phase_error_deg
            newest = pipeline.process(round_)
        if newest is None:
            run_stats.add(round_.index, round_.faults, None, None)
        else:
            last = newest
            run_stats.add(round_.index, (), last.status, last.residual_db, last.findings)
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
    stated_deg = phase_error_deg(last.std / abs(last.coefficient))
    has_std = np.isfinite(last.std).any(axis=1) & (np.arange(len(last.antenna)) != last.reference)
    figures |= {
        "stated_error_deg": _finite(np.mean, stated_deg[has_std]),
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
            message = (
                f"It passed with a true phase error of up to {worst_deg:.1f} degrees; the limit is {limit_deg:g}. "
                "Chance explains a little over the limit. If it is much, do not rely on a pass at these settings."
            )
            names = tuple(np.array(last.antenna)[over].tolist())
            finding = Finding("passed-over-limit", severity_over(limit_deg, worst_deg), names, message)
            figures["findings"] = [msgspec.to_builtins(finding)]
    return figures


def _finite(statistic: Callable[[Real], Any], values: Real) -> float | None:
    return float(statistic(values[np.isfinite(values)])) if np.isfinite(values).any() else None
