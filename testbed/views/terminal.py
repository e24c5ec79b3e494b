"""Prints results on the terminal. Names and paths come from users, so no text is parsed as rich markup."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from testbed.core.arrays import Real
from testbed.core.band_figures import band_figures
from testbed.core.calibration import Calibration, expected_error_deg
from testbed.core.finding import Finding
from testbed.core.words import counted, duration
from testbed.views.text import printable

COLOURS = {"pass": "green", "warn": "yellow", "fail": "red"}
_MOST_NAMES = 8


def say(text: str, label: str = "", style: str = "") -> None:
    Console(soft_wrap=True).print(Text.assemble((label, style), printable(text)))


def number(value: float | None, digits: int) -> str:
    return "-" if value is None or not np.isfinite(value) else f"{round(value, digits) + 0.0:.{digits}f}"


def new_table(labels: Iterable[str | Column], figures: Iterable[str], collapse_padding: bool = False) -> Table:
    """Return an empty table with these headings. Labels are aligned to the left, and figures to the right."""
    columns = (Column(heading, justify="right") for heading in figures)
    return Table(*labels, *columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=collapse_padding)


def antenna_figures(calibration: Calibration) -> Real:
    """Return [antenna, 3]: each antenna's gain in dB, phase in degrees and delay in ns."""
    return band_figures(calibration.coefficient, calibration.frequency_hz, calibration.delay_ns).T


def show_antennas(calibration: Calibration, true_deg: Real | None) -> None:
    errors = {"expected\nerror deg": expected_error_deg(calibration)}
    if true_deg is not None:
        errors["true\nerror deg"] = true_deg
    table = new_table([Column("antenna", overflow="fold")], ["gain\ndB", "phase\ndeg", "delay\nns", *errors])
    for antenna, (gain_db, phase_deg, delay_ns) in enumerate(antenna_figures(calibration)):
        name = printable(calibration.antenna[antenna]) + (" (reference)" if antenna == calibration.reference else "")
        error_cells = (number(error_deg[antenna], 2) for error_deg in errors.values())
        table.add_row(Text(name), number(gain_db, 2), number(phase_deg, 1), number(delay_ns, 1), *error_cells)
    Console().print(table)


def show_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        names = ", ".join(finding.antennas[:_MOST_NAMES])
        if (more := len(finding.antennas) - _MOST_NAMES) > 0:
            names += f" and {more} more"
        where = f" ({names})" if names else ""
        say(f"{where}: {finding.message}", finding.code, COLOURS[finding.severity])


def show_verdict(summary: dict[str, Any]) -> None:
    """Print the verdict as one line, from the same summary as the JSON output."""
    facts = [counted(summary["rounds"], "round")]
    if summary["residual_db"] is not None:
        facts += [summary["estimator"], f"residual {summary['residual_db']:.1f} dB"]
    if summary["held_out_db"] is not None:
        facts.append(f"held out {summary['held_out_db']:.1f} dB")
    if "coupling_m" in summary:
        facts.append(f"coupled within {summary['coupling_m'] * 100:.3g} cm" if summary["coupling_m"] else "diagonal")
    if summary.get("frames_skipped"):
        facts.append(f"{counted(summary['frames_skipped'], 'frame')} skipped to keep up")
    if summary.get("rounds_skipped"):
        facts.append(f"{counted(summary['rounds_skipped'], 'round')} skipped for newer data")
    if summary["frequency_offset_hz"]:
        facts.append(f"common rotation {summary['frequency_offset_hz']:.4g} Hz")
    if (error_deg := summary.get("truth", {}).get("phase_error_deg")) is not None:
        facts.append(f"true phase error {error_deg:.2f} deg")
    say("  " + ", ".join(facts), summary["status"].upper(), f"bold {COLOURS[summary['status']]}")


def show_period(needed: dict[str, Any]) -> None:
    """Print the calibration period that keeps the phase error within its limit."""
    period_s, within = needed["period_s"], f"the phase error within {needed['phase_error_deg']:g} deg between rounds"
    how = "No period is short enough to keep" if period_s is None else f"A period of {duration(period_s)} keeps"
    say(f"{how} {within}, based on {needed['from']}.")


def show_files(paths: dict[str, Path | None]) -> None:
    for label, path in paths.items():
        if path is not None:
            say(f"{label}: {path}")
