"""`testbed report`."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from testbed.commands.files import Written, check_output
from testbed.commands.replay import replay_rounds, stored_truth, with_estimator
from testbed.commands.summary import Summary
from testbed.core.calibration import Calibration, load_calibration, thinned
from testbed.core.errors import InputError
from testbed.core.estimator_registry import EstimatorError, named_by_user
from testbed.core.files import replacing
from testbed.core.round_fault import SKIPPED, from_text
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
from testbed.views.report import Compared, Contents, Seen, Stability, Timeline, page

T = TypeVar("T")

_MOST_POINTS, _MOST_READ_FOR_FINDINGS = 400, 2000
_KEPT_SUBCARRIERS, _MOST_FOR_STABILITY = 48, 10**6
# The links come from a replay of this many averaging depths, after which earlier rounds have almost no weight.
_DEPTHS = 4


def _course(stored: RecordingReader, entries: Sequence[Entry]) -> tuple[RunStats, Timeline]:
    """The run's totals, and when each thing was seen. Of many flagged rounds, only some results are read."""
    verdicts = [entry for entry in entries if entry.verdict]
    flagged = [entry.round for entry in verdicts if entry.verdict != "pass"]
    edges = [one.round for pair in pairwise(verdicts) if pair[0].verdict != pair[1].verdict for one in pair]
    read = {*_spread(flagged, _MOST_READ_FOR_FINDINGS), *_spread(edges, _MOST_READ_FOR_FINDINGS)} & set(flagged)
    run_stats, rounds = RunStats(), defaultdict[Seen, list[tuple[int, float]]](list)
    schedule, times_s = stored.run_config.schedule, list[float]()
    for entry in entries:
        result, faults = stored.result(entry) if entry.round in read else None, from_text(entry.faults)
        findings = result.findings if result else ()
        run_stats.add(entry.round, faults, entry.verdict, entry.residual_db, findings)
        # The entry of a round that is damaged or pruned has no time.
        if entry.start_sample or not faults:
            times_s[1:] = [time_s := entry.start_sample / schedule.numerology.sample_rate_hz]
            seen = [Seen(one.code, one.severity, one.antennas) for one in findings]
            for one in seen + [Seen(str(fault), "warn", ()) for fault in faults if fault != SKIPPED]:
                rounds[one].append((entry.round, time_s))
    span_s = (min(times_s, default=0.0), max(times_s, default=0.0))
    return run_stats, Timeline({one: _spread(own, _MOST_READ_FOR_FINDINGS) for one, own in rounds.items()}, span_s)


def _spread(items: Sequence[T], most: int) -> list[T]:
    """At most this many, evenly spread from the first to the last."""
    return [items[n] for n in np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))]


def _compared(stored: RecordingReader, summary: Summary, calibration: Calibration) -> Compared:
    truth = stored_truth(stored.folder, calibration)
    return Compared(calibration, summary.status, None if truth is None else mean_phase_error_deg(calibration, truth))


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
    known = by_radio if (found["allan_deviation"].values > 0).any() else {}
    return Stability(len(positions), found["tau_s"].values, known)


def _of_recording(folder: Path, estimators: Sequence[str]) -> Contents:
    stored = RecordingReader(folder)
    compared = [with_estimator(stored.run_config, named_by_user(name)) for name in estimators]
    entries = list(stored.entries())
    (run_stats, timeline), used = _course(stored, entries), [entry for entry in entries if entry.verdict]
    facts = [f"{run_stats.used} of {counted(run_stats.seen - run_stats.absent, 'round')} used"]
    facts += [f"{run_stats.absent} more pruned"] * bool(run_stats.absent)
    findings = run_stats.findings() + stored.findings()
    if not used:
        return Contents("", None, findings, facts, timeline=timeline)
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
    summary = Summary(calibration, run_stats.used, findings)
    others = {calibration.estimator: _compared(stored, summary, calibration)} if compared else {}
    for run_config in compared:
        if (name := run_config.method.estimator) in others:
            continue
        replayed = replay_rounds(run_config, stored.rounds())
        if (again := replayed.calibration) is not None:
            others[name] = _compared(
                stored, Summary(again, 0, replayed.run_stats.findings() + stored.findings()), again
            )
    results = map(stored.result, _spread(used, _MOST_POINTS))
    return Contents(
        "",
        calibration,
        summary.findings,
        facts,
        links=last.links if last else None,
        history=[thinned(one, _KEPT_SUBCARRIERS) for one in results if one is not None],
        stability=_stability(stored),
        schedule=stored.run_config.schedule,
        others=others,
        timeline=timeline,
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
