"""`testbed report`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.commands.files import Written, check_output
from testbed.commands.replay import replay_rounds, stored_truth, with_estimator
from testbed.core.calibration import Calibration, load_calibration, thinned
from testbed.core.errors import InputError
from testbed.core.estimator_registry import EstimatorError, named_by_user
from testbed.core.files import replacing
from testbed.core.round_fault import from_text
from testbed.core.run_config import DEFAULT_ESTIMATOR, RunConfig
from testbed.core.run_stats import RunStats
from testbed.core.verification import Verification
from testbed.core.words import counted
from testbed.io import output
from testbed.io.recording.figures_table import row_type
from testbed.io.recording.history import MOST_BYTES, read_history
from testbed.io.recording.layout import FIGURES, Entry, is_recording
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex
from testbed.simulation.truth import mean_phase_error_deg
from testbed.tracking.tracker import Estimate
from testbed.views.report import Contents, Stability, page

_MOST_POINTS, _MOST_READ_FOR_FINDINGS = 400, 2000
_KEPT_SUBCARRIERS, _MOST_FOR_STABILITY = 48, 10**6
# A comparison replays this many averaging depths, after which earlier rounds have almost no weight.
_DEPTHS = 4


def _run_stats(stored: RecordingReader, entries: Sequence[Entry]) -> RunStats:
    run_stats, flagged = RunStats(), [entry.round for entry in entries if entry.verdict in ("warn", "fail")]
    read = set(flagged[::-1][:: 1 + len(flagged) // _MOST_READ_FOR_FINDINGS])
    for entry in entries:
        result = stored.result(entry) if entry.round in read else None
        run_stats.add(
            entry.round, from_text(entry.faults), entry.verdict, entry.residual_db, result.findings if result else ()
        )
    return run_stats


def _last_estimate(stored: RecordingReader, run_config: RunConfig) -> Estimate | None:
    schedule, recorded = run_config.schedule, stored.run_config.method.estimator
    depth = max(run_config.method.average_rounds, schedule.cycle_rounds, schedule.echo_lag)
    rounds = stored.rounds(last=_DEPTHS * depth * schedule.full_every)
    return replay_rounds(run_config, rounds, recorded_estimator=recorded).estimate


def _stability(stored: RecordingReader) -> Stability:
    """The radios' Allan deviations. An older recording's results are read one by one, so only its last are."""
    index, most = (
        RoundIndex(stored),
        _MOST_FOR_STABILITY if stored.is_compact or (stored.folder / FIGURES).is_file() else _MOST_READ_FOR_FINDINGS,
    )
    most = min(most, MOST_BYTES // 8 // row_type(stored.run_config.schedule).itemsize)
    found = read_history(index, positions := index.select(None)[-most:], with_own=False).variables
    by_radio = dict(zip(found["radio"].values.tolist(), found["allan_deviation"].values.T, strict=True))
    known = {radio: own for radio, own in by_radio.items() if (own > 0).any()}
    return Stability(len(positions), found["tau_s"].values, known)


def _of_recording(folder: Path, estimators: Sequence[str]) -> Contents:
    stored = RecordingReader(folder)
    compared = [with_estimator(stored.run_config, named_by_user(name)) for name in estimators]
    entries = list(stored.entries())
    run_stats, used = _run_stats(stored, entries), [entry for entry in entries if entry.verdict]
    facts = [f"{run_stats.used} of {counted(run_stats.seen, 'round')} used"]
    findings = run_stats.findings() + stored.findings()
    if not used:
        return Contents("", None, findings, facts)
    if (calibration := stored.result(used[-1])) is None:
        raise InputError(
            f"The last result in {folder} is damaged. Make it again with `testbed replay --out`, and report on that."
        )
    try:
        recorded = with_estimator(stored.run_config, stored.run_config.method.estimator)
    except EstimatorError:
        # The page shows the stored results. It replays only for the links' SNR and residual, which `ml` gives anyway.
        recorded = with_estimator(stored.run_config, DEFAULT_ESTIMATOR)
    last = _last_estimate(stored, recorded) if stored.has_iq else None
    some = np.unique(np.linspace(0, len(used) - 1, _MOST_POINTS).round().astype(int))
    others: dict[str, Calibration] = {calibration.estimator: calibration} if compared else {}
    for run_config in [stored.run_config, *compared] if compared and recorded == stored.run_config else compared:
        if (estimate := last if run_config == recorded else _last_estimate(stored, run_config)) is not None:
            others[run_config.method.estimator] = estimate.calibration
    truths = {name: stored_truth(folder, one) for name, one in others.items()}
    return Contents(
        "",
        calibration,
        [*calibration.findings, *findings],
        facts,
        links=last.links if last else None,
        history=[thinned(one, _KEPT_SUBCARRIERS) for index in some if (one := stored.result(used[index]))],
        stability=_stability(stored),
        schedule=stored.run_config.schedule,
        others=others,
        true_deg={
            name: mean_phase_error_deg(others[name], truth) for name, truth in truths.items() if truth is not None
        },
    )


def report(path: Path, estimators: Sequence[str], out: Path | None, force: bool) -> Written:
    file = path / output.CALIBRATION if path.is_dir() else path
    if not (is_recording(path) or file.is_file()):
        raise InputError(
            f"There is no recording or calibration at {path}. Give a folder that run, demo or replay wrote."
        )
    check_output(out := out or (path / output.REPORT if path.is_dir() else path.with_suffix(".html")), force, file)
    if is_recording(path):
        contents = _of_recording(path, [name for names in estimators for name in names.split(",")])
    elif estimators:
        raise InputError(f"{path} holds no IQ to give to other estimators. Give a recording, or leave out --estimator.")
    else:
        calibration = load_calibration(file)
        contents = Contents("", calibration, calibration.findings, [f"from {counted(calibration.rounds, 'round')}"])
    if file.name == output.CALIBRATION and (beams := output.verifications(file.parent)):
        verification = Verification.load(beams[-1])
        findings = list(dict.fromkeys([*contents.findings, *verification.figures.findings]))
        contents = replace(contents, verification=verification, findings=findings)
    html = page(replace(contents, title=f"Calibration report: {path.resolve().name}"))
    with replacing(out) as written:
        written.write(html.encode())
    return Written(out, {}, list(contents.findings), "Open it in a browser; it needs no other file.")
