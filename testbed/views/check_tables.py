"""What `testbed check` prints."""

import json
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.text import Text

from testbed.diagnostics.survey import Check, Survey
from testbed.views.terminal import COLOURS, new_table, number, say
from testbed.views.text import printable

_NARROWEST = 110


def show_links(survey: Survey) -> None:
    names = survey.run_config.antenna
    _, sending_s, receiving_s = survey.chain_delays_s()
    say("Delay of each chain in ns, and SNR in dB at each antenna (rows) from each antenna (columns):")
    table = new_table(["", "antenna"], ["tx ns", "rx ns", *map(str, range(len(names)))], collapse_padding=True)
    for row, name in enumerate(names):
        figures = (sending_s[row] * 1e9, receiving_s[row] * 1e9, *survey.snr_db[row])
        table.add_row(str(row), Text(printable(name)), *(number(figure, 0) for figure in figures))
    # Ignore the terminal's width, since a squeezed matrix would lose digits.
    Console(width=max(_NARROWEST, 30 + max(map(len, names)) + 5 * len(names))).print(table)


def show_timing(timing: Sequence[dict[str, Any]]) -> None:
    if not timing:
        return
    say("Timing of each radio in samples, and the burst padding, lead-in and handover that it needs:")
    headings = ("stamp offset", "transmit delay", "settling", "padding", "lead-in", "handover s")
    table = new_table(["radio"], headings, collapse_padding=True)
    for name, *figures in (radio.values() for radio in timing):
        table.add_row(Text(printable(name)), *("-" if figure is None else f"{figure:g}" for figure in figures))
    Console().print(table)


def show_checks(checks: Sequence[Check], status: str) -> None:
    for check in checks:
        say(f"  {check.name:<15} {check.detail}", check.status, COLOURS.get(check.status, "dim"))
    say("", status.upper(), f"bold {COLOURS[status]}")


def show_gains(gains: Sequence[dict[str, Any]]) -> None:
    if gains:
        say("Gains for the lab file's radios:")
    for radio in gains:
        name = json.dumps(radio["name"], ensure_ascii=False)
        say(f"  - {{name: {name}, tx_gain_db: {radio['tx_gain_db']:g}, rx_gain_db: {radio['rx_gain_db']:g}}}")
