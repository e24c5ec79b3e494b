"""`testbed replay`."""

import math
from pathlib import Path

import msgspec

from testbed.model.arrays import Complex
from testbed.model.calibration import Calibration
from testbed.model.errors import InputError, choose
from testbed.model.npz import read_npz
from testbed.model.session import ESTIMATORS, Session, why_unfit
from testbed.model.tally import Tally
from testbed.pipeline import Pipeline
from testbed.store import recording
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress
from testbed.workflows.summary import Summary


def with_estimator(session: Session, estimator: str) -> Session:
    method = msgspec.structs.replace(session.method, estimator=choose("estimator", estimator, ESTIMATORS))
    if reason := why_unfit(method.estimator, session.schedule):
        raise InputError(reason)
    return msgspec.structs.replace(session, method=method)


def replay(folder: Path, estimator: str | None, out: Path | None, force: bool) -> Summary:
    stored = recording.Recording(folder)
    session = stored.session if estimator is None else with_estimator(stored.session, estimator)
    if out is not None:
        if recording.is_recording(out):
            raise InputError(f"{out} is a recording, and a replay would replace its result. Choose another --out.")
        recording.check_output(out, force)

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
        truth = stored_truth(folder, calibration)
        if out is not None:
            recording.clear_results(out)
            calibration.save(out / recording.CALIBRATION)
            save_plot(calibration, truth, plot := out / recording.PLOT)
    return Summary(
        calibration,
        tally.used,
        tally.findings(),
        truth,
        out,
        plot,
        {"rounds_discarded": tally.discarded, "rounds_skipped": tally.skipped},
    )


def stored_truth(folder: Path, calibration: Calibration) -> Complex | None:
    """A simulated run's truth, if it is for the same round as `calibration`."""
    if not (folder / recording.TRUTH).exists():
        return None
    arrays = read_npz(folder / recording.TRUTH)
    return arrays["coefficient"] if abs(arrays.get("time_s", math.inf) - (calibration.time_s or 0)) < 1e-7 else None
