"""The page of `testbed watch`, built once for each browser that connects. It needs bokeh."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from bokeh import models, palettes
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models.annotations import ColorBar
from bokeh.models.widgets import Div
from bokeh.plotting import figure

from testbed.bus.telemetry import TelemetrySnapshot
from testbed.core.arrays import Real
from testbed.core.calibration import Calibration
from testbed.core.finding import verdict
from testbed.views import markup
from testbed.views.curves import FREQUENCY_LABEL, Curves, radio_phases_deg, short, ticks

_KEPT_POINTS = 480
# The link matrices' height in pixels: one for each of 256 rows, plus room for the labels.
_TALL = 420
_COLOURS = palettes.Category10[10]
_TIME = "seconds watched"


@dataclass
class Story:
    """The recent telemetry of the current run.

    Each of `points` is (seconds watched, median latency in ms, worst latency in ms, rounds discarded, rounds skipped).
    """

    snapshot: TelemetrySnapshot | None = None
    heard_s: float = 0.0
    began_s: float = 0.0
    first: Calibration | None = None
    points: deque[tuple[float, ...]] = field(default_factory=lambda: deque(maxlen=_KEPT_POINTS))
    phases_deg: deque[tuple[float, dict[str, float]]] = field(default_factory=lambda: deque(maxlen=_KEPT_POINTS))

    def add(self, snapshot: TelemetrySnapshot) -> None:
        self.heard_s = snapshot.update.sent_s
        if self.snapshot is None or self.snapshot.run != snapshot.run:
            self.began_s, self.first = self.heard_s, None
            self.points.clear()
            self.phases_deg.clear()
        self.snapshot, update, since_s = snapshot, snapshot.update, self.heard_s - self.began_s
        self.points.append((since_s, *(update.latency_ms or (np.nan, np.nan)), update.discarded, update.skipped))
        if snapshot.calibration is not None and snapshot.calibration.status != "fail":
            self.first = self.first or snapshot.calibration
            self.phases_deg.append((since_s, radio_phases_deg(snapshot.calibration, self.first)))

    def headline(self) -> str:
        if self.snapshot is None:
            return markup.verdict("waiting", ["Start `testbed run` on this host, as the same user."])
        update, calibration, quiet_s = self.snapshot.update, self.snapshot.calibration, time.monotonic() - self.heard_s
        findings = [*(calibration.findings if calibration else ()), *update.findings]
        status: str = verdict(findings) if calibration or update.ended else "waiting"
        facts = [
            f"{update.used} of {update.seen} rounds used",
            f"{update.discarded} lost",
            f"{update.skipped} skipped",
        ]
        facts += [f"latency {update.latency_ms[0]:.1f} ms"] if update.latency_ms else []
        facts += markup.facts_of(calibration) if calibration else []
        # A stale verdict must not be mistaken for the current one.
        if update.ended or quiet_s > update.timeout_s:
            facts.insert(0, f"the last verdict, {quiet_s:.0f} s ago, was {status}")
            status = "ended" if update.ended else "silent"
        return f"<p>{markup.text(update.folder)}</p>{markup.verdict(status, facts)}{markup.findings(findings)}"


def _plot(title: str, x_label: str, height: int = 280) -> Any:
    plot: Any = figure(height=height, sizing_mode="stretch_width", tools="", toolbar_location=None)
    plot.title.text, plot.xaxis.axis_label = title, x_label
    return plot


def _named(axis: Any, names: Sequence[str]) -> None:
    """Label the axis's ticks with `names`. A formatter does it, since bokeh would read dollars in a label as TeX."""
    if axis.formatter.args["names"] != (labels := list(map(short, names))):
        axis.formatter.args, axis.ticker = {"names": labels}, list(ticks(names, 12))


def _by_name(axis: Any) -> Any:
    axis.formatter = models.CustomJSTickFormatter(
        args={"names": []}, code="return (names[tick] ?? '').replaceAll('$', '$\\u200b')"
    )
    return axis


class _Matrix:
    def __init__(self, title: str, palette: Sequence[str]) -> None:
        self.plot, self._source = (
            _plot(title, "transmitting antenna", _TALL),
            models.ColumnDataSource({"image": [], "size": []}),
        )
        self._colours = models.LinearColorMapper(palette=palette, low=0, high=1, nan_color="#d9d9d9")
        self.plot.image("image", -0.5, -0.5, "size", "size", source=self._source, color_mapper=self._colours)
        self.plot.add_layout(ColorBar(color_mapper=self._colours, width=10), "right")
        self.plot.x_range.range_padding = self.plot.y_range.range_padding = 0
        self.plot.y_range.flipped, self.plot.yaxis.axis_label = True, "receiving antenna"
        self.plot.xaxis.major_label_orientation = "vertical"
        self._axes = _by_name(self.plot.xaxis[0]), _by_name(self.plot.yaxis[0])

    def show(self, values_db: Real, names: Sequence[str]) -> None:
        self._source.data = {"image": [values_db.astype(np.float32)], "size": [len(names)]}
        if len(known := values_db[np.isfinite(values_db)]):
            self._colours.update(low=5 * np.floor(known.min() / 5), high=5 * np.floor(known.max() / 5) + 5)
        for axis in self._axes:
            _named(axis, names)


class _Lines:
    """A plot with one line per name, and optional error bands. With too many names, the legend only counts them."""

    def __init__(self, title: str, x_label: str, from_zero: bool = False) -> None:
        self.plot = _plot(title, x_label)
        self._lines = models.ColumnDataSource({"x": [], "y": [], "colour": []})
        self._bands = models.ColumnDataSource({"x": [], "y": [], "colour": []})
        self.plot.patches("x", "y", fill_color="colour", fill_alpha=0.12, line_color=None, source=self._bands)
        self.plot.multi_line("x", "y", color="colour", line_width=1.5, source=self._lines)
        if from_zero:
            self.plot.y_range.update(start=0, min_interval=1)
        self._legend = Div(disable_math=True, sizing_mode="stretch_width", margin=(0, 0, 8, 50))
        self.panel = column(self.plot, self._legend, sizing_mode="stretch_width")

    def show(self, x: Real, lines: Real, names: Sequence[str], bars: Real | None = None) -> None:
        colours = [_COLOURS[n % len(_COLOURS)] for n in range(len(lines))]
        self._lines.data = {"x": [x] * len(lines), "y": list(lines), "colour": colours}
        if bars is not None:
            outlines = np.hstack([lines + bars, (lines - bars)[:, ::-1]])
            self._bands.data = {"x": [np.append(x, x[::-1])] * len(lines), "y": list(outlines), "colour": colours}
        keys = (
            f'<span style="color:{c}">&#9632;</span>&nbsp;{markup.text(short(n))}'
            for c, n in zip(colours, names, strict=True)
        )
        self._legend.text = " ".join(keys) if len(names) <= len(_COLOURS) else f"{len(names)} radios"


class Page:
    def __init__(self, document: Document, story: Story) -> None:
        self._story = story
        self._drawn: TelemetrySnapshot | None = None
        self._head = Div(
            disable_math=True, sizing_mode="stretch_width", stylesheets=[markup.STYLE + ".bk-clearfix { width: 100%; }"]
        )
        self._snr, self._residual = (
            _Matrix("Link SNR (dB)", palettes.Viridis256),
            _Matrix("Residual (dB)", palettes.Magma256),
        )
        self._errors, self._bars = (
            _plot("Expected phase error (degrees)", ""),
            models.ColumnDataSource({"x": [], "top": []}),
        )
        self._errors.vbar(x="x", top="top", width=0.8, line_color=None, source=self._bars)
        self._errors.y_range.start, self._errors.xaxis.major_label_orientation = 0, "vertical"
        _by_name(self._errors.xaxis[0])
        self._gain = _Lines("Gain of the least certain antennas, 2 sigma (dB)", FREQUENCY_LABEL)
        self._phase = _Lines("Their phase, delay and mean removed (degrees)", FREQUENCY_LABEL)
        self._drift = _Lines("Drift of each radio (degrees)", _TIME)
        self._latency = _Lines("Latency, last capture to published (ms)", _TIME, from_zero=True)
        self._lost = _Lines("Rounds not used, cumulative", _TIME, from_zero=True)
        rows = (
            (self._snr.plot, self._residual.plot),
            (self._gain.panel, self._phase.panel, self._errors),
            (self._drift.panel, self._latency.panel, self._lost.panel),
        )
        document.title = "testbed watch"
        document.add_root(
            column(self._head, *(row(*one, sizing_mode="stretch_width") for one in rows), sizing_mode="stretch_width")
        )

    def draw(self) -> None:
        story = self._story
        self._head.text = story.headline()
        if (snapshot := story.snapshot) is None or snapshot is self._drawn:
            return
        self._drawn, points = snapshot, np.array(story.points).T
        self._latency.show(points[0], points[1:3], ("median", "worst"))
        self._lost.show(points[0], points[3:], ("lost", "skipped"))
        if story.phases_deg:
            times_s, each = zip(*story.phases_deg, strict=True)
            self._drift.show(np.array(times_s), np.array([list(one.values()) for one in each]).T, list(each[0]))
        if (calibration := snapshot.calibration) is None:
            return
        curves, names = Curves.of(calibration), calibration.antenna
        shown = [names[antenna] for antenna in curves.shown]
        self._gain.show(curves.megahertz, curves.gain_db[curves.shown], shown, 2 * curves.sigma_db[curves.shown])
        self._phase.show(curves.megahertz, curves.phase_deg[curves.shown], shown, 2 * curves.sigma_deg[curves.shown])
        self._bars.data = {"x": np.arange(len(names)), "top": curves.error_deg}
        _named(self._errors.xaxis[0], names)
        if snapshot.links is not None:
            for matrix, values_db in zip((self._snr, self._residual), snapshot.links.matrices_db(), strict=True):
                matrix.show(values_db, names)
