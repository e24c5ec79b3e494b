"""The report: one self-contained HTML page that needs no network and no JavaScript."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from testbed.core.arrays import Real, power
from testbed.core.calibration import Calibration, expected_error_deg
from testbed.core.finding import Finding, Severity, Status, verdict
from testbed.core.links import LinkHealth
from testbed.core.schedule import Schedule
from testbed.core.verification import Verification
from testbed.core.words import counted, duration
from testbed.views import beams_table, charts, markup, terminal
from testbed.views.curves import MOST_LINES, SNR_SCALE_DB, Curves, Drift, mean_expected_deg
from testbed.views.labels import picture_labels
from testbed.views.slot import slot_figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_TIMELINE_ROWS, _MOST_NAMES = 40, 6
_PAGE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1f2328; max-width: 1100px; margin: 1.5rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; overflow-wrap: anywhere; } h2 { font-size: 1.1rem; margin: 1.8rem 0 .2rem; }
img { max-width: 100%; display: block; } p { margin: .3rem 0; color: #59636e; } summary { cursor: pointer; }
"""


class Stability(NamedTuple):
    """Each radio's Allan deviation [tau] at `tau_s`, from the last `rounds` rounds."""

    rounds: int
    tau_s: Real
    by_radio: Mapping[str, Real]


class Seen(NamedTuple):
    """A finding's code or a cause of discarded rounds, and its antennas."""

    what: str
    severity: Severity
    antennas: tuple[str, ...]


class Timeline(NamedTuple):
    """The number and the time in seconds of each round in which something was seen, within the run's `span_s`."""

    rounds: Mapping[Seen, Sequence[tuple[int, float]]]
    span_s: tuple[float, float]


class Compared(NamedTuple):
    """An estimator's last calibration, the verdict of the whole run with it, and its true error in a simulation."""

    calibration: Calibration
    status: Status
    true_deg: float | None


@dataclass(frozen=True)
class Contents:
    """Everything that a report shows.

    `findings` is the complete list, including the calibration's own. `history` holds the calibrations of a sample of
    the rounds. `others` has the compared estimators by name.
    """

    title: str
    calibration: Calibration | None
    findings: Sequence[Finding]
    facts: Sequence[str]
    links: LinkHealth | None = None
    history: Sequence[Calibration] = ()
    stability: Stability | None = None
    schedule: Schedule | None = None
    verification: Verification | None = None
    others: Mapping[str, Compared] = field(default_factory=dict)
    timeline: Timeline | None = None


def _picture(figure: Figure, description: str) -> str:
    with io.BytesIO() as file:
        figure.savefig(file, format="png")
        return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def _section(title: str, note: str, *parts: str) -> str:
    return f"<h2>{title}</h2><p>{markup.text(note)}</p>{''.join(parts)}"


def _band(calibration: Calibration) -> str:
    curves, names = Curves.of(calibration), calibration.antenna
    note = f"The coefficient t / r, relative to {names[calibration.reference]}. Error bars are two standard deviations."
    parts = [_picture(charts.band_lines(curves, names), "Gain and phase over frequency, with error bars")]
    if len(names) > MOST_LINES:
        note += f" The lines are the {len(curves.shown)} least certain antennas, and the heat maps show all antennas."
        parts.append(_picture(charts.band_maps(curves, names), "Gain, phase and error of every antenna"))
    figures = np.column_stack([terminal.antenna_figures(calibration), curves.error_deg])
    rows = ([name, *(terminal.number(value, 2) for value in row)] for name, row in zip(names, figures, strict=True))
    table = markup.table(("antenna", "gain dB", "phase deg", "delay ns", "expected error deg"), rows)
    opened = " open" * (len(names) <= MOST_LINES)
    return _section(
        "Gain and phase", note, *parts, f"<details{opened}><summary>Each antenna</summary>{table}</details>"
    )


def _estimators(others: Mapping[str, Compared], names: Sequence[str]) -> str:
    headings = ["estimator", "verdict", "residual dB", "expected error deg"]
    headings += ["true error deg"] * any(one.true_deg is not None for one in others.values())
    rows = []
    for name, (calibration, status, true_deg) in others.items():
        errors = (terminal.number(error_deg, 2) for error_deg in (mean_expected_deg(calibration), true_deg))
        rows.append([name, status, terminal.number(calibration.residual_db, 1), *errors][: len(headings)])
    errors_deg = {name: expected_error_deg(one.calibration) for name, one in others.items()}
    picture = _picture(charts.errors_by_estimator(errors_deg, names), "Expected error by estimator")
    note = "The run's own result, and what `testbed replay` gives with each other estimator."
    return _section("Estimators", note, markup.table(headings, rows), picture)


def _timeline(timeline: Timeline | None) -> str:
    if timeline is None or not timeline.rounds:
        return ""
    # Those that were seen most often, in the order in which they began.
    commonest = sorted(timeline.rounds.items(), key=lambda one: -len(one[1]))[:_MOST_TIMELINE_ROWS]
    rows, marks, shown = [], {}, sorted(commonest, key=lambda one: one[1][0])
    for n, ((what, severity, antennas), rounds) in enumerate(shown, 1):
        more = f" and {len(antennas) - _MOST_NAMES} more" * (len(antennas) > _MOST_NAMES)
        (first, first_s), (last, last_s) = rounds[0], rounds[-1]
        where = ", ".join(antennas[:_MOST_NAMES]) + more
        rows.append([f"{n}. {what}", where, severity, first, f"{first_s:.3f}", last, f"{last_s:.3f}"])
        # A cause of discarded rounds may begin with a radio's name, which the picture's font may lack.
        marks[f"{n}. {what.rpartition(': ')[2]}"] = [time_s for _, time_s in rounds]
    figure = charts.timeline(marks, [seen.severity == "fail" for seen, _ in shown], timeline.span_s)
    table = markup.table(("what", "antennas", "severity", "first round", "at s", "last round", "at s"), rows)
    note = "When each finding was seen, and when rounds were discarded."
    note += f" {len(timeline.rounds) - len(shown)} rarer ones are left out." * (len(timeline.rounds) > len(shown))
    return _section("Timeline", note, _picture(figure, "Findings over time"), table)


def _labels(calibration: Calibration) -> Iterator[str]:
    kinds = {
        "antenna": (*calibration.antenna, *calibration.user),
        "radio": tuple(dict.fromkeys(calibration.radio or ())),
    }
    rows = [
        (label, kind, name)
        for kind, names in kinds.items()
        for name, label in zip(names, picture_labels(names), strict=True)
        if label != name
    ]
    if rows:
        note = "The pictures shorten long names, and number those that their font cannot draw."
        yield _section("Labels", note, markup.table(("label", "of", "name"), rows))


def _sections(contents: Contents, calibration: Calibration) -> Iterator[str]:
    names, history = calibration.antenna, contents.history
    snr_db, residual_db = (None, None) if contents.links is None else contents.links.matrices_db()
    if snr_db is not None:
        picture = _picture(
            charts.link_matrix(snr_db, names, "SNR (dB)", "viridis", "not sounded by this scheme", SNR_SCALE_DB),
            "Link SNR matrix",
        )
        note = (
            "From the last full round, on the same scale in every report. A dark row is a dead receiver, and a dark "
            "column a dead transmitter."
        )
        yield _section("Link SNR", note, picture)
    yield _band(calibration)
    if calibration.matrix is not None:
        level = power(calibration.matrix).mean(axis=2)
        level_db = 10 * np.log10(np.where(level > 0, level, np.nan))
        figure = charts.link_matrix(
            level_db, names, "Magnitude (dB)", "magma", "not coupled", labels=("uplink", "downlink")
        )
        picture = _picture(figure, "The calibration matrix")
        note = (
            f"The calibration matrix, with coupling between antennas up to {calibration.coupling_m * 100:.3g} cm apart."
        )
        yield _section("Coupling", f"{note} Each row is an antenna's downlink, and each column an uplink.", picture)

    residuals, time_s = [], np.array([one.time_s for one in history], dtype=float)
    if len(history) > 1:
        each = list(map(Drift().add, history))
        phases_deg = {radio: [one[radio] for one in each] for radio in each[0]}
        picture = _picture(charts.drift(time_s, phases_deg), "Drift over time")
        note = (
            f"From {len(history)} of the rounds, relative to the reference antenna's radio. "
            "A line has a gap while its radio has no coefficient."
        )
        yield _section("Drift", note, picture)
        levels = np.array([(one.residual_db, one.held_out_db) for one in history], dtype=float).T
        residuals.append(_picture(charts.residual_over_time(time_s, *levels), "Residual over time"))
    if (stability := contents.stability) is not None and stability.by_radio:
        note = (
            "The overlapping Allan deviation of each radio's oscillator against the reference antenna's radio, from "
            f"the last {counted(stability.rounds, 'round')}. That radio has no line. "
            "The longest times rest on the fewest rounds."
        )
        yield _section(
            "Stability", note, _picture(charts.allan(stability.tau_s, stability.by_radio), "Allan deviation")
        )
    if residual_db is not None and np.isfinite(residual_db).any():
        residuals.append(
            _picture(
                charts.link_matrix(residual_db, names, "Residual (dB)", "magma", "not sounded, or left out of the fit"),
                "Residual of each link",
            )
        )
    if residuals:
        yield _section("Residuals", "How far the two directions of the calibrated links still differ.", *residuals)

    if (schedule := contents.schedule) is not None:
        note = f"{schedule.scheme}: {duration(schedule.air_time_s)} on the air every {duration(schedule.period_s)}."
        yield _section(
            "Schedule",
            note,
            _picture(slot_figure(schedule, (*names, *calibration.user), ""), "Who sends and who listens"),
        )
    if (verification := contents.verification) is not None:
        table = markup.table(beams_table.HEADINGS, beams_table.rows(verification.figures))
        picture = _picture(charts.constellations(verification), "Constellations")
        yield _section("Beams", f"{beams_table.headline(verification.figures)}. One colour per user.", table, picture)
    if contents.others:
        yield _estimators(contents.others, names)
    yield from _labels(calibration)


def page(contents: Contents) -> str:
    calibration, facts = contents.calibration, list(contents.facts)
    if calibration is not None:
        facts += markup.facts_of(calibration)
        if calibration.epoch_unix_s is not None and calibration.time_s is not None:
            facts.append(
                f"{datetime.fromtimestamp(calibration.epoch_unix_s + calibration.time_s, UTC):%Y-%m-%d %H:%M} UTC"
            )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{markup.text(contents.title)}</title><style>{_PAGE}{markup.STYLE}</style></head><body>"
        f"<h1>{markup.text(contents.title)}</h1>{markup.verdict(verdict(contents.findings), facts)}"
        f"{markup.findings(contents.findings)}{_timeline(contents.timeline)}"
        f"{''.join(_sections(contents, calibration)) if calibration else ''}"
        "</body></html>"
    )
