"""The pieces of HTML that the report and the live page share. All text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from testbed.core.calibration import Calibration, expected_error_deg
from testbed.core.finding import Finding
from testbed.views.curves import mean_expected_deg
from testbed.views.text import printable
from testbed_drivers.radio import driver_traits

_MOST_NAMES = 12
STYLE = """
.verdict { font-size: 1.1rem; padding: .7rem 1rem; border-radius: 6px; color: #fff; background: #59636e; }
.verdict b { font-size: 1.5rem; margin-right: .8rem; }
.verdict.pass { background: #1a7f37; } .verdict.warn { background: #9a6700; } .verdict.fail { background: #c62828; }
.finding { margin: .5rem 0; padding: .3rem .8rem; border-left: 4px solid #9a6700; background: #f6f8fa;
  overflow-wrap: anywhere; }
.finding.fail { border-color: #c62828; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #d8dee4; }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; }
"""


def text(words: object) -> str:
    return escape(printable(str(words)))


def verdict(status: str, facts: Iterable[str]) -> str:
    return f'<div class="verdict {text(status)}"><b>{text(status.upper())}</b>{text(", ".join(facts))}</div>'


def facts_of(calibration: Calibration) -> list[str]:
    calibrated = np.count_nonzero(np.isfinite(calibration.coefficient).any(axis=1))
    facts = [f"{calibrated} of {len(calibration.antenna)} antennas calibrated", calibration.estimator]
    if (mean_deg := mean_expected_deg(calibration)) is not None:
        worst_deg = np.nanmax(expected_error_deg(calibration))
        facts.insert(1, f"expected phase error {mean_deg:.2f} degrees (worst antenna {worst_deg:.2f})")
    for label, level_db in (("residual", calibration.residual_db), ("held out", calibration.held_out_db)):
        facts += [] if level_db is None else [f"{label} {level_db:.1f} dB"]
    drivers = {str(radio.get("driver")) for radio in calibration.settings}
    return facts + ["simulated"] * any(driver_traits(name).simulated_clock for name in drivers)


def findings(found: Sequence[Finding]) -> str:
    """Return the findings as HTML, with failures first."""
    items = []
    for one in sorted(found, key=lambda one: one.severity != "fail"):
        names, more = ", ".join(one.antennas[:_MOST_NAMES]), len(one.antennas) - _MOST_NAMES
        where = text(f"{names} and {more} more" if more > 0 else names)
        items.append(
            f'<div class="finding {one.severity}"><b>{text(one.code)}</b> {where}<br>{text(one.message)}</div>'
        )
    return "".join(items) or "<p>No findings.</p>"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"
