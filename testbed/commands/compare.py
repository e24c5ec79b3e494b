"""`testbed compare`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from rich.console import Console
from rich.table import Column
from rich.text import Text

from testbed.core.calibration import Calibration, load_calibration
from testbed.core.finding import Status, verdict
from testbed.core.words import counted
from testbed.diagnostics.comparison import DIFFERENT, Comparison, compare
from testbed.io.output import CALIBRATION
from testbed.io.recording.data_set import Recording
from testbed.io.recording.layout import is_recording
from testbed.views import terminal
from testbed.views.text import printable

_HEADINGS = ("gain\ndB", "phase\ndeg", "delay\nns", "RMS\ndeg", "expected\ndeg", "ratio")


@dataclass(frozen=True)
class Compared:
    comparison: Comparison

    @property
    def status(self) -> Status:
        return verdict(self.comparison.findings)

    def as_json(self) -> dict[str, Any]:
        comparison = self.comparison
        antennas = [
            {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in one._asdict().items()
            }
            for one in comparison.differences
        ]
        return {
            "status": self.status,
            "reference": comparison.reference,
            "antennas": antennas,
            "radio_phase_deg": comparison.radio_phase_deg,
            "findings": msgspec.to_builtins(comparison.findings),
        }

    def show(self) -> None:
        comparison = self.comparison
        table = terminal.new_table([Column("B against A", overflow="fold")], _HEADINGS)
        for name, *figures in comparison.differences:
            label = printable(name) + " (reference)" * (name == comparison.reference)
            table.add_row(Text(label), *(terminal.number(value, 2) for value in figures))
        Console().print(table)
        if len(comparison.radio_phase_deg) > 1:
            phases = ", ".join(
                f"{radio} {terminal.number(phase, 1)}" for radio, phase in comparison.radio_phase_deg.items()
            )
            terminal.say(f"They are of different moments, so each radio's phase was taken out: {phases} degrees.")
        terminal.show_findings(comparison.findings)
        apart = sum(len(one.antennas) for one in comparison.findings if one.code == DIFFERENT.code)
        count = len(comparison.differences)
        facts = f"  {count - apart} of {counted(count, 'antenna')} agree within their error bars"
        terminal.say(facts, self.status.upper(), f"bold {terminal.COLOURS[self.status]}")


def _last_calibration(path: Path) -> Calibration:
    if is_recording(path):
        return Recording(path).calibration()
    return load_calibration(path / CALIBRATION if (path / CALIBRATION).is_file() else path)


def compare_files(first: Path, second: Path) -> Compared:
    return Compared(compare(_last_calibration(first), _last_calibration(second)))
