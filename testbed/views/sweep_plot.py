"""Draws a sweep into one PNG: phase error, residual, and the share of trials that failed."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from testbed.core.results import Curve, Panel
from testbed.core.sweep_rows import Trial, label, pooled, shown
from testbed.views.panels import MOST_COLOURS, Percentages, Tinted, save_panels

_LONGEST_LABEL = 48


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL // 2]}...{text[-_LONGEST_LABEL // 2 :]}"


def _across(trials: Sequence[Trial]) -> tuple[str, list[float] | list[str]]:
    """Return the x axis's name and each trial's x: its recording, or else a varied key, preferably a numeric one."""
    if trials[0].recording is not None:
        return "recording", [str(trial.recording) for trial in trials]
    columns = {name: [trial.settings[name] for trial in trials] for name in trials[0].settings}
    varied = [name for name, values in columns.items() if len(set(values)) > 1]
    for name in varied:
        if not any(isinstance(value, str) for value in columns[name]):
            return name, list(map(float, columns[name]))
    if varied:
        return varied[0], list(map(shown, columns[varied[0]]))
    return "trial", [float(trial.trial or 0) for trial in trials]


def save_sweep_plot(name: str, groups: Sequence[Sequence[Trial]], path: Path) -> None:
    """Save the plot. `groups` holds the trials of each combination of settings."""
    trials = [trial for group in groups for trial in group]
    x_label, places = _across(trials)
    others = [key for key in trials[0].settings if key != x_label and len({g[0].settings[key] for g in groups}) > 1]
    lines: dict[str, dict[Any, list[Trial]]] = {}
    for trial, x in zip(trials, places, strict=True):
        lines.setdefault(label({key: trial.settings[key] for key in others}), {}).setdefault(x, []).append(trial)

    has_truth = any(trial.true_error_deg is not None for trial in trials)
    errors: list[Curve] = []
    residuals: list[Curve] = []
    shares: list[Curve] = []
    for colour, (line, points) in enumerate(list(lines.items())[:MOST_COLOURS]):
        xs: list[Any] = list(points) if isinstance(places[0], str) else sorted(points)
        rows = [pooled(points[x]) for x in xs]
        failed = [(x, trial) for x in xs for trial in points[x] if trial.verdict == "fail"]
        for curves, figure, dashed in (
            (errors, "true_error_deg", False),
            (errors, "stated_error_deg", has_truth),
            (residuals, "residual_db", False),
        ):
            curves.append(Tinted(_shortened(line), xs, _figures(rows, figure), dashed, colour=colour))
            if not dashed:
                crosses = _figures([trial for _, trial in failed], figure)
                curves.append(Tinted("", [x for x, _ in failed], crosses, colour=colour, crosses=True))
        for verdicts, dashed in ((("fail", "error"), False), (("warn", "fail", "error"), True)):
            percent = [100 * sum(map(row.verdicts.__getitem__, verdicts)) / row.trials for row in rows]
            shares.append(Tinted(_shortened(line), xs, percent, dashed, colour=colour))

    which = "True phase error (dashed: stated)" if has_truth else "Stated phase error"
    panels = [
        Panel(which, x_label, "mean phase error (degrees)", errors, log_y=True),
        Panel("Residual", x_label, "residual (dB)", residuals),
        Percentages("Failures and errors (dashed: with warnings)", x_label, "share of trials (%)", shares),
    ]
    counts = ", ".join(f"{count} {verdict}" for verdict, count in pooled(trials).verdicts.items() if count)
    title = f"{'Replays' if trials[0].recording else _shortened(name) + ', simulated'}: {counts}"
    title += ". Crosses are failed trials; those on the upper edge have no value" * any(
        trial.verdict == "fail" for trial in trials
    )
    title += f". The first {MOST_COLOURS} of {len(lines)} curves" * (len(lines) > MOST_COLOURS)
    save_panels(title, panels, path)


def _figures(rows: Sequence[object], figure: str) -> list[float]:
    return [math.nan if (value := getattr(row, figure)) is None else value for row in rows]
