"""`testbed sweep`."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from testbed.commands.replay import with_method
from testbed.commands.study import study_folder, worked_out
from testbed.commands.trials import replayed, simulated
from testbed.config.lab_file import read_lab
from testbed.core.errors import InputError
from testbed.core.estimator_registry import is_own, named_by_user, source_digest
from testbed.core.files import replacing
from testbed.core.finding import Finding, FindingKind, Status, verdict
from testbed.core.run_config import DEFAULT_ESTIMATOR, why_unfit
from testbed.core.sweep_rows import Pooled, Trial, pooled
from testbed.core.words import counted
from testbed.experiments import sources
from testbed.experiments.engine import Engine, Result, Task
from testbed.experiments.release import release
from testbed.experiments.sweep import check_size, of_lab, of_method
from testbed.experiments.task import Attempt
from testbed.experiments.vary import Axis, parse_axes
from testbed.io.recording.reader import RecordingReader
from testbed.io.table import write_table
from testbed.plan.planner import plan
from testbed.views import sweep_table, terminal
from testbed.views.sweep_plot import save_sweep_plot

TRIALS, SUMMARY, PLOT, DOCUMENT = "trials.csv", "summary.csv", "sweep.png", "sweep.json"
_DEFAULT_TRIALS, _MOST_ERRORS = 10, 10

TRIAL_ERROR = FindingKind("trial-error", ("warn",), "")
TRIALS_WARNED = FindingKind("trials-warned", ("warn",), f"{DOCUMENT} says why.")
TRIALS_FAILED = FindingKind("trials-failed", ("warn",), f"{DOCUMENT} says why.")
NO_CALIBRATION = FindingKind("no-calibration", ("fail",), "")

# [combination][trial]: the columns that are known beforehand, and the task that gives the rest (None if it cannot run).
Work = list[list[tuple[Result, Task | None]]]


@dataclass(frozen=True)
class Swept:
    trials: list[Trial]
    summary: list[Pooled]
    output: Path

    @property
    def findings(self) -> list[Finding]:
        trials, found = self.trials, []
        lost = [one for one in trials if one.error is not None]
        for error, count in Counter(one.error for one in lost).most_common(_MOST_ERRORS):
            first = next(one for one in lost if one.error == error)
            others = f" and {count - 1} more" * (count > 1)
            found.append(TRIAL_ERROR(f"{first.name}{others}: {error}"))
        if over := [one for one in trials if one.verdict == "pass" and one.findings]:
            worst = max(over, key=lambda one: (verdict(one.findings) == "fail", one.worst_antenna_deg))
            message = f"In {len(over)} of {counted(len(trials), 'trial')}. The worst is {worst.name}. "
            message += worst.findings[0].message
            found.append(msgspec.structs.replace(worst.findings[0], message=message))
        for outcome, kind, did in (("warn", TRIALS_WARNED, "gave a warning"), ("fail", TRIALS_FAILED, "failed")):
            if count := sum(one.verdict == outcome for one in trials):
                found.append(kind(f"{count} of {counted(len(trials), 'trial')} {did}."))
        if all(one.verdict in ("fail", "error") for one in trials):
            found.append(NO_CALIBRATION("No trial gave a calibration that can be used."))
        return found

    @property
    def status(self) -> Status:
        return verdict(self.findings)

    def as_json(self) -> dict[str, Any]:
        parts = msgspec.to_builtins({"findings": self.findings, "summary": self.summary, "trials": self.trials})
        return {"status": self.status, "release": release(), **parts, "output": str(self.output)}

    def show(self) -> None:
        sweep_table.show(self.trials, self.summary)
        terminal.show_findings(self.findings)
        counts = ", ".join(f"{count} {name}" for name, count in pooled(self.trials).verdicts.items() if count)
        terminal.say(f"  Trials: {counts}", self.status.upper(), f"bold {terminal.COLOURS[self.status]}")
        files = {"Trials": TRIALS, "Summary": SUMMARY, "Plot": PLOT}
        terminal.show_files({kind: self.output / name for kind, name in files.items()})


def _code_arguments(estimator: str, stamp: object) -> dict[str, Any]:
    """The arguments that tell a trial which code it runs. `estimator` must already have been validated."""
    if not is_own(estimator):
        return {"stamp": stamp}
    return {"own_estimator": named_by_user(estimator), "stamp": [stamp, source_digest(estimator)]}


def _by_estimator(axes: Sequence[Axis]) -> Iterator[tuple[Sequence[Axis], dict[str, str]]]:
    """Parts of the sweep: axes that a lab file accepts, and any estimator to put into their combinations afterwards.

    The combinations are validated as lab files, which may not name `module:function`. The default stands in for it.
    """
    varied = next((axis for axis in axes if axis.key == ("estimator",)), None)
    if varied is None or not any(isinstance(value, str) and ":" in value for value in varied.values):
        yield axes, {}
        return
    for name in dict.fromkeys(named_by_user(value) for value in varied.values):
        stand_in = Axis(varied.key, (DEFAULT_ESTIMATOR if ":" in name else name,))
        yield [stand_in if axis is varied else axis for axis in axes], {"estimator": name}


def _simulations(path: Path, axes: Sequence[Axis], trials: int, rounds: int | None) -> Work:
    check_size(axes, trials)
    work: Work = []
    base = read_lab(path)
    for one, chosen in [(one, chosen) for part, chosen in _by_estimator(axes) for one in of_lab(base, part, rounds)]:
        lab, settings = one.lab_file.lab, one.settings | chosen
        if chosen and (reason := why_unfit(chosen["estimator"], plan(lab))):
            raise InputError(reason)
        shared = {
            "text": one.lab_file.text,
            "path": str(path.absolute()),
            "rounds": rounds or lab.rounds,
            "files": sources.named_files(one.lab_file),
            **_code_arguments(chosen.get("estimator", lab.estimator), release()),
        }
        work.append(
            [
                ({"settings": settings, "trial": trial, "seed": seed}, Attempt(simulated, seed=seed, **shared))
                for trial, seed in enumerate(range(lab.simulation.seed, lab.simulation.seed + trials))
            ]
        )
    return work


def _replays(paths: Sequence[Path], axes: Sequence[Axis]) -> Work:
    folders = sources.recordings_in(paths)
    check_size(axes, len(folders))
    methods = [
        (settings | chosen, keys | chosen) for part, chosen in _by_estimator(axes) for settings, keys in of_method(part)
    ]
    work: Work = [[] for _ in methods]
    for folder in folders:
        digest = None
        for (settings, keys), own in zip(methods, work, strict=True):
            known = {"settings": settings, "recording": str(folder)}
            try:
                method = with_method((stored := RecordingReader(folder)).run_config, keys).method
                digest = digest or sources.recording_digest(stored)
                code = _code_arguments(method.estimator, [release(), sources.iq_stamp(folder)])
                own.append((known, Attempt(replayed, path=str(folder.absolute()), keys=keys, digest=digest, **code)))
            except (InputError, OSError) as error:
                own.append((known | {"error": str(error)}, None))
    for own in work:
        if not any(task for _, task in own):
            first = msgspec.convert(own[0][0], Trial)
            raise InputError(f"No recording can be replayed like this. {first.name}: {first.error}")
    return work


def _work(paths: Sequence[Path], axes: Sequence[Axis], trials: int | None, rounds: int | None) -> Work:
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path; the values of --vary take commas and no spaces.")
    for path in paths:
        if not path.is_dir() and len(paths) > 1:
            raise InputError(f"{path} is a file, and recordings are folders. Give one lab file, or only recordings.")
    if not paths[0].is_dir():
        return _simulations(paths[0], axes, trials or _DEFAULT_TRIALS, rounds)
    if trials or rounds:
        raise InputError("--trials and --rounds are for a lab file; a recording is replayed once, whole. Remove them.")
    return _replays(paths, axes)


def sweep(
    paths: Sequence[Path],
    vary: list[str],
    trials: int | None,
    rounds: int | None,
    engine: Engine,
    out: Path | None,
    resume: bool,
    force: bool,
) -> Swept:
    work = _work(paths, parse_axes(vary), trials, rounds)
    engine.check()
    with study_folder("sweep", out, resume, force) as folder:
        return _swept(paths[0].name, work, engine, folder, resume)


def _swept(title: str, work: Work, engine: Engine, folder: Path, resume: bool) -> Swept:
    if not resume:
        for name in (TRIALS, SUMMARY, PLOT, DOCUMENT):
            (folder / name).unlink(missing_ok=True)
    results = iter(worked_out([task for own in work for _, task in own if task], engine, folder))
    groups = [[msgspec.convert(known | (next(results) if task else {}), Trial) for known, task in own] for own in work]
    swept = Swept([trial for group in groups for trial in group], list(map(pooled, groups)), folder)

    write_table(folder / TRIALS, list(map(sweep_table.trial_cells, swept.trials)))
    write_table(folder / SUMMARY, list(map(sweep_table.summary_cells, swept.summary)))
    with replacing(folder / DOCUMENT) as file:
        file.write(json.dumps(swept.as_json(), indent=1).encode())
    save_sweep_plot(title, groups, folder / PLOT)
    return swept
