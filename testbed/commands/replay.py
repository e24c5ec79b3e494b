"""`testbed replay`, and the replay loop that `report` and `sweep` use too."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from testbed.calibrate.own_estimator import ESTIMATOR_FAILED
from testbed.calibrate.pipeline import Pipeline
from testbed.commands.round_range import round_range
from testbed.commands.summary import Summary
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration, load_calibration, run_end_of, with_run_end
from testbed.core.errors import InputError, choices_hint, choose
from testbed.core.estimator_registry import EstimatorError, named_by_user, own_function
from testbed.core.npz import read_npz
from testbed.core.round_fault import PRUNED
from testbed.core.run_config import SMOOTHINGS, Method, Round, RunConfig, why_unfit
from testbed.core.run_end import RunEnd
from testbed.core.run_stats import RunStats
from testbed.io import output
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex
from testbed.tracking.tracker import Estimate
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress


@dataclass
class Replayed:
    """The last `calibration` of a replay, and the `estimate` of its last full round, before phase tracking."""

    calibration: Calibration | None = None
    estimate: Estimate | None = None
    run_stats: RunStats = field(default_factory=RunStats)


def replay_rounds(
    run_config: RunConfig,
    rounds: Iterable[Round],
    first: int = 0,
    *,
    recorded_estimator: str | None = None,
    on_round: Callable[[RunStats], None] = lambda run_stats: None,
) -> Replayed:
    """Runs rounds through the pipeline in order, and counts them from the round `first` on as a live run does.

    An error in an own estimator raises EstimatorError. If that estimator made the recording, the error fails only its
    round, as it did in the live run.
    """
    pipeline, replayed = Pipeline(run_config), Replayed(run_stats=RunStats(absent=first, seen=first))
    for round_ in rounds:
        if PRUNED in round_.faults:
            pipeline = Pipeline(run_config)
        estimate = None if round_.faults else pipeline.begin(round_)
        if round_.faults or (newest := pipeline.finish(round_, estimate)) is None:
            replayed.run_stats.add(round_.index, pipeline.faults_of(round_), None, None)
        else:
            for finding in newest.findings:
                if finding.code == ESTIMATOR_FAILED.code and newest.estimator != recorded_estimator:
                    raise EstimatorError(f"In round {round_.index}: {finding.message}")
            replayed.calibration, replayed.estimate = newest, estimate or replayed.estimate
            replayed.run_stats.add(round_.index, (), newest.status, newest.residual_db, newest.findings)
        on_round(replayed.run_stats)
    return replayed


def with_estimator(run_config: RunConfig, estimator: str) -> RunConfig:
    """Raises InputError unless this process may run `estimator` and it fits the scheme. The name may be a file's."""
    own_function(estimator)
    method = msgspec.structs.replace(run_config.method, estimator=estimator)
    if reason := why_unfit(estimator, run_config.schedule):
        raise InputError(reason)
    return msgspec.structs.replace(run_config, method=method)


def with_method(run_config: RunConfig, keys: dict[str, Any]) -> RunConfig:
    """Applies lab file `keys` to the recorded method. The other settings stay as they were recorded."""
    recorded, names = msgspec.to_builtins(run_config.method), run_config.antenna[: run_config.schedule.antennas]
    method = recorded | keys | {"limits": recorded["limits"] | keys.get("limits", {})}
    if "reference" in keys:
        if (name := keys["reference"] or names[0]) not in names:
            raise InputError(f"No antenna is named {name!r}. {choices_hint(name, names)}")
        method["reference"] = reference = names.index(name)
        if reference != recorded["reference"]:
            # The floor was measured against the recorded reference.
            floor_deg = method["error_floor_deg"]
            method["error_floor_deg"] = [math.hypot(own, floor_deg[reference]) for own in floor_deg]
    changed = msgspec.structs.replace(run_config, method=msgspec.convert(method, Method))
    return with_estimator(changed, changed.method.estimator)


def replay(
    folder: Path,
    estimator: str | None,
    out: Path | None,
    force: bool,
    rounds: str | None = None,
    **keys: str | int | None,
) -> Summary:
    """`keys` are `smooth`, `average_rounds` and `reference`. Each that is not None replaces the recorded one."""
    keys = {key: value for key, value in keys.items() if value is not None}
    if "smooth" in keys:
        keys["smooth"] = choose("smoothing", str(keys["smooth"]), SMOOTHINGS)
    stored = RecordingReader(folder)
    name = stored.run_config.method.estimator if estimator is None else named_by_user(estimator)
    run_config, wanted = with_method(stored.run_config, keys | {"estimator": name}), round_range(rounds, False)
    stored.require_iq()
    kept = (entry.round for entry in stored.entries() if entry.faults != (str(PRUNED),))
    if not (count := sum(wanted is None or index in wanted for index in kept)) and wanted is not None:
        raise InputError(f"--rounds {rounds} holds none of the rounds. {RoundIndex(stored).extent()}")
    if out is None:
        return _replayed(stored, run_config, wanted, count, None)
    if is_recording(out):
        raise InputError(f"{out} is a recording, and a replay would replace its result. Choose another --out.")
    with output.claimed(out, "replay", force):
        return _replayed(stored, run_config, wanted, count, out)


def _replayed(
    stored: RecordingReader, run_config: RunConfig, wanted: range | None, count: int, out: Path | None
) -> Summary:
    recorded = stored.run_config.method.estimator
    with RoundProgress(count) as display:
        display.begin(run_config)
        rounds, first = stored.rounds(within=wanted), 0 if wanted is None else wanted.start
        replayed = replay_rounds(run_config, rounds, first, recorded_estimator=recorded, on_round=display.update)
    calibration, run_stats = replayed.calibration, replayed.run_stats

    truth = plot = None
    if calibration is None:
        out = None
    else:
        truth = stored_truth(stored.folder, calibration)
        if out is not None:
            output.clear_results(out)
            with_run_end(calibration, _run_end(stored)).save(out / output.CALIBRATION)
            save_plot(calibration, truth, plot := out / output.PLOT)
    return Summary(
        calibration,
        run_stats.used,
        run_stats.findings() + stored.findings(),
        truth,
        out,
        plot,
        {"rounds_discarded": run_stats.discarded, "rounds_skipped": run_stats.skipped}
        | ({"rounds_pruned": run_stats.absent - first} if stored.is_compact else {}),
    )


def _run_end(stored: RecordingReader) -> RunEnd:
    """When the radios closed, from the run's last file. A run that is still going, or was killed, has written none."""
    try:
        return run_end_of(load_calibration(stored.folder / output.CALIBRATION))
    except InputError:
        return RunEnd()


def stored_truth(folder: Path, calibration: Calibration) -> Complex | None:
    """A simulated run's truth, if it is for the same round as `calibration`."""
    try:
        arrays = read_npz(folder / output.TRUTH)
    except InputError:  # Real radios have none, and a damaged one costs only the score.
        return None
    is_then = abs(arrays.get("time_s", math.inf) - (calibration.time_s or 0)) < 1e-7
    return arrays.get("coefficient") if is_then else None
