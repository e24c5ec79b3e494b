"""Draws a round's TDD slots: which antennas transmit and which receive in each OFDM symbol."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.text import Text

from testbed.core.arrays import Index
from testbed.core.files import replacing
from testbed.core.schedule import SYMBOLS_PER_SLOT, Schedule
from testbed.views.labels import picture_labels, ticks
from testbed.views.text import printable

_IDLE, _LISTENS, _SENDS = range(3)
_MARKS = ((".", "dim"), ("r", "cyan"), ("T", "bold red"))
_MOST_ROWS, _MOST_SLOTS, _LABEL_WIDTH = 16, 4, 20
_MOST_TICKS = 32


def _roles(schedule: Schedule) -> tuple[Index, range]:
    """Return each antenna's role [antenna, symbol] in the slots that the first round uses, and those slots' numbers."""
    turns = schedule.turns_of(0) + ([schedule.echo] if schedule.echo else [])
    slots = range(turns[0].symbol // SYMBOLS_PER_SLOT, (turns[-1].symbol + 1) // SYMBOLS_PER_SLOT + 1)
    roles = np.full((len(schedule.antenna_radio), len(slots) * SYMBOLS_PER_SLOT), _IDLE)
    for turn in turns:
        first = turn.symbol - slots.start * SYMBOLS_PER_SLOT
        roles[list(turn.listeners), first : first + 2] = _LISTENS
        roles[turn.senders, first : first + 2] = _SENDS
    return roles, slots


def _slot_name(schedule: Schedule, slot: int) -> str:
    return f"slot {slot} ({schedule.frame[slot % len(schedule.frame)]})"


def show_slot(schedule: Schedule, names: Sequence[str]) -> None:
    """Print the slots as text. Antennas with the same roles share a row."""
    roles, slots = _roles(schedule)
    alike: dict[bytes, list[int]] = {}
    for antenna, row in enumerate(roles):
        alike.setdefault(row.tobytes(), []).append(antenna)
    heading = " ".join(_slot_name(schedule, slot).ljust(SYMBOLS_PER_SLOT) for slot in slots[:_MOST_SLOTS])
    lines = [Text(" " * _LABEL_WIDTH + heading.rstrip())]
    for antennas in list(alike.values())[:_MOST_ROWS]:
        more = f" +{len(antennas) - 1}" * (len(antennas) > 1)
        line = Text(printable(names[antennas[0]])[: _LABEL_WIDTH - 1 - len(more)] + more)
        line.align("left", _LABEL_WIDTH - 1)
        for symbol, role in enumerate(roles[antennas[0], : _MOST_SLOTS * SYMBOLS_PER_SLOT]):
            line.append(" " * (symbol % SYMBOLS_PER_SLOT == 0) + _MARKS[role][0], _MARKS[role][1])
        lines.append(line)
    cut = len(alike) > _MOST_ROWS or len(slots) > _MOST_SLOTS
    key = "Each mark is one OFDM symbol: T transmits, r receives."
    lines.append(Text(key + " Only part is shown; --out draws all of it." * cut, "dim"))
    Console(soft_wrap=True).print(*lines, sep="\n")


def save_slot(schedule: Schedule, names: Sequence[str], title: str, path: Path) -> None:
    with replacing(path) as file:
        slot_figure(schedule, names, title).savefig(file, format="png")


def slot_figure(schedule: Schedule, names: Sequence[str], title: str) -> Any:
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    roles, slots = _roles(schedule)
    colours = ["#f2f2f2", "#9ecae1", "#c0392b"]
    figure = Figure(figsize=(9, 2 + 0.16 * min(len(names), _MOST_TICKS)), dpi=110, layout="constrained")
    axes = figure.subplots()
    extent = (slots.start, slots.stop, len(names) - 0.5, -0.5)
    axes.imshow(roles, ListedColormap(colours), vmin=0, vmax=2, aspect="auto", interpolation="nearest", extent=extent)
    rows, shown = ticks(names, _MOST_TICKS), picture_labels(names)
    axes.set_yticks(rows, [shown[row] for row in rows], parse_math=False, fontsize=8)
    named = slots[:: -(-len(slots) // 8)]
    axes.set_xticks(named, [_slot_name(schedule, slot) for slot in named], horizontalalignment="left")
    if len(slots) <= _MOST_SLOTS:
        axes.set_xticks(slots.start + np.arange(roles.shape[1]) / SYMBOLS_PER_SLOT, minor=True)
    axes.grid(axis="x", which="both", color="white", linewidth=0.6)
    axes.set_title(title, loc="left")
    handles = [Patch(color=colours[_SENDS], label="sends"), Patch(color=colours[_LISTENS], label="listens")]
    figure.legend(handles=handles, loc="outside lower right", ncols=2, frameon=False)
    return figure
