"""Prints benchmark results on the terminal."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from testbed.views.terminal import say

_WIDTH = 120


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(part)}" for name, part in value.items())
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.2f}"
    return "" if value is None else str(value)


def show_figures(figures: dict[str, Any]) -> None:
    for name, value in figures.items():
        say(f"{name}: {_text(value)}")


def show_rows(rows: Sequence[dict[str, Any]]) -> None:
    """Print the rows as a table, followed by the stage timings of any row that has them."""
    columns = [name for name in rows[0] if name != "stages_ms"]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in columns:
        table.add_column(name.replace("_", " "), justify="left" if isinstance(rows[0][name], str) else "right")
    for row in rows:
        table.add_row(*(_text(row[name]) for name in columns))
    Console(width=_WIDTH).print(table)
    show_figures({f"{row[columns[0]]}, stages in ms": row["stages_ms"] for row in rows if row.get("stages_ms")})
