"""`testbed replay`."""

import math
from pathlib import Path

import msgspec

from testbed.calibrate.pipeline import Pipeline
from testbed.commands.summary import Summary
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration, load_calibration, run_end_of, with_run_end
from testbed.core.errors import InputError, choose
from testbed.core.npz import read_npz
from testbed.core.run_config import ESTIMATORS, RunConfig, why_unfit
from testbed.core.run_end import RunEnd
from testbed.core.run_stats import RunStats
from testbed.io import output
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import Recording
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress


def with_estimator(run_config: RunConfig, estimator: str) -> RunConfig:
    method = msgspec.structs.replace(run_config.method, estimator=choose("estimator", estimator, ESTIMATORS))
    if reason := why_unfit(method.estimator, run_config.schedule):
        raise InputError(reason)
    return msgspec.structs.replace(run_config, method=method)


def replay(folder: Path, estimator: str | None, out: Path | None, force: bool) -> Summary:
    stored = Recording(folder)
    run_config = stored.run_config if estimator is None else with_estimator(stored.run_config, estimator)
    if out is None:
        return _replayed(stored, run_config, None)
    if is_recording(out):
        raise InputError(f"{out} is a recording, and a replay would replace its result. Choose another --out.")
    with output.claimed(out, "replay", force):
        return _replayed(stored, run_config, out)


def _replayed(stored: Recording, run_config: RunConfig, out: Path | None) -> Summary:
    pipeline, run_stats, calibration = Pipeline(run_config), RunStats(), None
    with RoundProgress(len(stored)) as display:
        display.begin(run_config)
        for round_ in stored.rounds():
            if round_.faults or (newest := pipeline.process(round_)) is None:
                run_stats.add(round_.index, round_.faults, None, None)
            else:
                calibration = newest
                run_stats.add(round_.index, (), calibration.status, calibration.residual_db, calibration.findings)
            display.update(run_stats)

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
        {"rounds_discarded": run_stats.discarded, "rounds_skipped": run_stats.skipped},
    )


def _run_end(stored: Recording) -> RunEnd:
    """As the run's last file gives it. A run that is still going, or was killed, has written none."""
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
