"""`testbed replay`."""

import math
from dataclasses import replace
from pathlib import Path

import msgspec

from testbed.model.arrays import Complex
from testbed.model.calibration import Calibration, load_calibration
from testbed.model.errors import InputError, choose
from testbed.model.npz import read_npz
from testbed.model.run_end import RunEnd
from testbed.model.session import ESTIMATORS, Session, why_unfit
from testbed.model.tally import Tally
from testbed.pipeline import Pipeline
from testbed.store import output
from testbed.store.recording.layout import is_recording
from testbed.store.recording.reader import Recording
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress
from testbed.workflows.summary import Summary


def with_estimator(session: Session, estimator: str) -> Session:
    method = msgspec.structs.replace(session.method, estimator=choose("estimator", estimator, ESTIMATORS))
    if reason := why_unfit(method.estimator, session.schedule):
        raise InputError(reason)
    return msgspec.structs.replace(session, method=method)


def replay(folder: Path, estimator: str | None, out: Path | None, force: bool) -> Summary:
    stored = Recording(folder)
    session = stored.session if estimator is None else with_estimator(stored.session, estimator)
    if out is None:
        return _replayed(stored, session, None)
    if is_recording(out):
        raise InputError(f"{out} is a recording, and a replay would replace its result. Choose another --out.")
    with output.claimed(out, "replay", force):
        return _replayed(stored, session, out)


def _replayed(stored: Recording, session: Session, out: Path | None) -> Summary:
    pipeline, tally, calibration = Pipeline(session), Tally(), None
    with RoundProgress(len(stored)) as display:
        display.begin(session)
        for round_ in stored.rounds():
            if round_.faults or (newest := pipeline.process(round_)) is None:
                tally.add(round_.index, round_.faults, None, None)
            else:
                calibration = newest
                tally.add(round_.index, (), calibration.status, calibration.residual_db, calibration.findings)
            display.update(tally)

    truth = plot = None
    if calibration is None:
        out = None
    else:
        truth = stored_truth(stored.folder, calibration)
        if out is not None:
            output.clear_results(out)
            replace(calibration, _run_end=_run_end(stored)).save(out / output.CALIBRATION)
            save_plot(calibration, truth, plot := out / output.PLOT)
    return Summary(
        calibration,
        tally.used,
        tally.findings() + stored.findings(),
        truth,
        out,
        plot,
        {"rounds_discarded": tally.discarded, "rounds_skipped": tally.skipped},
    )


def _run_end(stored: Recording) -> RunEnd:
    """As the run's last file gives it. A run that is still going, or was killed, has written none."""
    try:
        return load_calibration(stored.folder / output.CALIBRATION)._run_end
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
