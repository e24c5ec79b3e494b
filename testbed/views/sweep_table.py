"""A sweep's rows, as cells for a file and as tables on the terminal."""

from collections.abc import Sequence
from typing import Any

import msgspec
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.core.sweep_rows import Pooled, Settings, Trial, shown
from testbed.views import terminal
from testbed.views.text import printable

_FIGURES = {
    "true_error_deg": ("true\ndeg", 2),
    "worst_trial_deg": ("worst\ndeg", 2),
    "stated_error_deg": ("stated\ndeg", 2),
    "residual_db": ("residual\ndB", 1),
}
_UNLIMITED = 10_000


def trial_cells(trial: Trial) -> dict[str, Any]:
    cells = msgspec.structs.asdict(trial)
    for name in ("settings", *(("trial", "seed") if trial.recording else ("recording",))):
        del cells[name]
    return trial.settings | cells | {"findings": " ".join(dict.fromkeys(one.code for one in trial.findings))}


def summary_cells(row: Pooled) -> dict[str, Any]:
    figures = {name: getattr(row, name) for name in _FIGURES}
    findings = ", ".join(f"{code} ({count})" for code, count in row.findings.items())
    return {**row.settings, "trials": row.trials, **row.verdicts, **figures, "findings": findings}


def _cell(name: str, value: Any, settings: Settings) -> Text:
    if name in settings:
        return Text(printable(shown(value)))
    if name in _FIGURES:
        return Text(terminal.number(value, _FIGURES[name][1]))
    colours, word = terminal.COLOURS | {"error": "red"}, value if name == "verdict" else name
    return Text(printable(str(value)), colours.get(word, "") if value else "")


def _show(rows: Sequence[dict[str, Any]], names: Sequence[str], settings: Settings) -> None:
    """Print a table without its empty columns. Columns are never narrowed, since a truncated number would mislead."""
    telling = [name for name in names if name in settings or any(row.get(name) not in (None, "") for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in telling:
        heading = _FIGURES[name][0] if name in _FIGURES else name.replace(".", ".\n")
        table.add_column(Text(heading), justify="left" if isinstance(rows[0][name], str) else "right")
    for row in rows:
        table.add_row(*(_cell(name, row[name], settings) for name in telling))
    # Padding to the widest row would make every row wrap on a narrow terminal.
    console = Console(width=_UNLIMITED)
    for segments in console.render_lines(table, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        if set(line.plain) == {" ", box.SIMPLE_HEAD.head_row_horizontal}:
            line.truncate(Console().width)
        console.print(line)


def show(trials: Sequence[Trial], summary: Sequence[Pooled]) -> None:
    settings = summary[0].settings
    if trials[0].recording is not None:
        rows = sorted(map(trial_cells, trials), key=lambda row: row["recording"])
        _show(rows, ["recording", *settings, "verdict", *_FIGURES, "findings"], settings)
    _show(list(map(summary_cells, summary)), [*settings, *summary[0].verdicts, *_FIGURES, "findings"], settings)
