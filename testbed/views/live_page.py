"""The page of `testbed watch`, built once for each browser that connects. It needs bokeh."""

import numpy as np
from bokeh import models, palettes
from bokeh.document import Document
from bokeh.layouts import row

from testbed.bus.messages import SentBursts
from testbed.bus.telemetry import TelemetrySnapshot
from testbed.core.calibration import Calibration, has_coefficient
from testbed.views import markup, terminal
from testbed.views.curves import FREQUENCY_LABEL, RIPPLE_TITLE, SNR_SCALE_DB, Curves, broken_at_wraps
from testbed.views.live_panels import Bars, Lines, Matrix, Table, text_block
from testbed.views.live_story import Story
from testbed.views.text import printable

_TIME, _RESIDUAL_SCALE_DB, _MOST_SKIPPED = "seconds watched", (-50, 0), 20
# It runs in the browser, since a server that has been stopped cannot say so.
_WATCHDOG = "clearTimeout(window.testbed_timer); window.testbed_timer = setTimeout(() => head.text = text, 5000)"
# The browser asks for each update once it has painted the last, so that a slow one never falls behind.
_ASK_AGAIN = """
const began = performance.now()
const ask = () => painted.tags = [...cb_obj.tags]
requestAnimationFrame(() => setTimeout(() => setTimeout(ask, performance.now() - began)))
"""
_DISCONNECTED = "`testbed watch` has stopped answering, so nothing here is current. Start it, and reload this page."


class Page:
    def __init__(self, document: Document, story: Story) -> None:
        self._story, self._draws = story, 0
        self._drawn: TelemetrySnapshot | None = None
        self._head = text_block(stylesheets=[markup.STYLE + ".bk-clearfix { width: 100%; }"])
        arguments = {"head": self._head, "text": markup.verdict("disconnected", [_DISCONNECTED])}
        self._head.js_on_change("tags", models.CustomJS(args=arguments, code=_WATCHDOG))
        self._sent, self._painted = (models.ColumnDataSource(tags=[0]) for _ in range(2))
        self._sent.js_on_change("tags", models.CustomJS(args={"painted": self._painted}, code=_ASK_AGAIN))
        figures = dict.fromkeys(("gain dB", "phase deg", "delay ns", "error deg"), "0.00")
        self._antennas = Table(
            "<b>Antennas.</b> Click a heading to sort, and rows to plot them; Ctrl or Shift picks several. Until then "
            "the plots show the least certain. The phase is at the carrier, and the error is the expected one.",
            {"#": "0", "antenna": None, **figures, "state": None},
            "antennas",
        )
        self._antennas.source.selected.on_change("indices", lambda attr, old, new: self._draw_band())
        self._bursts = Table(
            "<b>The live array's newest bursts.</b> The age is that of the phase that each was corrected with.",
            {"time s": "0.0000", "state": None, "error deg": "0.00", "age ms": "0.0"},
            "bursts",
        )
        self._gain = Lines("Gain, with two standard deviations (dB)", FREQUENCY_LABEL)
        self._phase = Lines("Phase, with nothing removed (degrees)", FREQUENCY_LABEL)
        self._ripple = Lines(RIPPLE_TITLE, FREQUENCY_LABEL)
        self._errors = Bars("Expected phase error (degrees)")
        self._snr = Matrix("Link SNR (dB)", palettes.Viridis256, SNR_SCALE_DB, "not sounded by this scheme")
        self._residual = Matrix("Residual (dB)", palettes.Magma256, _RESIDUAL_SCALE_DB, "not in the fit")
        self._drift = Lines("Each radio's phase, with its first value removed (degrees)", _TIME)
        self._latency = Lines("Latency, from the last capture to publishing (ms)", _TIME, from_zero=True)
        self._lost = Lines("Rounds not used, in all", _TIME, from_zero=True)
        rows = (
            (self._gain, self._phase),
            (self._ripple, self._errors),
            (self._drift,),
            (self._snr, self._residual),
            (self._latency, self._lost),
        )
        plots = (row(*(one.panel for one in own), sizing_mode="stretch_width") for own in rows)
        document.title = "testbed watch"
        # A change of text lays out its whole root again, so each row is a root.
        for root in (self._head, self._antennas.panel, self._bursts.panel, *plots, self._sent):
            document.add_root(root)
        self._draw_run()

    def draw(self) -> None:
        self._draws, newest, drawn = self._draws + 1, self._story.snapshot, self._drawn
        is_another_run = (newest and newest.run) != (drawn and drawn.run)
        # The timeout covers a request that was lost while the page loaded.
        is_asked_for = self._painted.tags == self._sent.tags or self._draws > self._sent.tags[0] + _MOST_SKIPPED
        if newest is not drawn and (is_another_run or is_asked_for):
            self._draw_run()
            self._sent.tags = [self._draws]
        self._head.update(text=self._story.headline(), tags=[self._draws])

    def _draw_run(self) -> None:
        story, before, self._drawn = self._story, self._drawn, self._story.snapshot
        if before is not None and story.snapshot is not None and before.run != story.snapshot.run:
            self._antennas.source.selected.indices = []
        self._draw_course()
        self._draw_bursts(story.snapshot.update.bursts if story.snapshot else None)
        self._draw_band()
        if (snapshot := story.snapshot) is None or (calibration := snapshot.calibration) is None:
            self._antennas.show()
            for panel in (self._errors, self._snr, self._residual):
                panel.empty(story.why_uncalibrated())
            return
        self._draw_antennas(snapshot, calibration)
        matrices_db = (None, None) if snapshot.links is None else snapshot.links.matrices_db()
        for matrix, values_db in zip((self._snr, self._residual), matrices_db, strict=True):
            if values_db is not None and np.isfinite(values_db).any():
                matrix.show(values_db, calibration.antenna)
            else:
                matrix.empty("This run does not measure it for single links between the array's antennas.")

    def _draw_course(self) -> None:
        story = self._story
        if story.points:
            time_s, median_ms, worst_ms, lost, skipped = np.array(story.points).T
            self._lost.show({"lost": (time_s, lost), "skipped": (time_s, skipped)})
        else:
            self._lost.empty(story.why_uncalibrated())
        if story.phases_deg:
            self._latency.show({"median": (time_s, median_ms), "worst": (time_s, worst_ms)})
            times_s, each = zip(*story.phases_deg, strict=True)
            by_radio = {radio: np.array([one[radio] for one in each]) for radio in each[0]}
            self._drift.show({radio: broken_at_wraps(np.array(times_s), own) for radio, own in by_radio.items()})
        else:
            for panel in (self._latency, self._drift):
                panel.empty(story.why_uncalibrated())

    def _draw_antennas(self, snapshot: TelemetrySnapshot, calibration: Calibration) -> None:
        names, is_dead = calibration.antenna, (~has_coefficient(calibration)).tolist()
        figures = terminal.antenna_figures(calibration).T if snapshot.figures is None else snapshot.figures
        states = []
        for antenna, name in enumerate(names):
            roles = ["dead"] if is_dead[antenna] else ["reference"] * (antenna == calibration.reference)
            states.append(", ".join(roles + [one.code for one in calibration.findings if name in one.antennas]) or "ok")
        error_deg = Curves.of(calibration).error_deg
        self._antennas.show(list(range(1, len(names) + 1)), list(map(printable, names)), *figures, error_deg, states)
        self._errors.show(error_deg, is_dead, names)

    def _draw_band(self) -> None:
        panels = (self._gain, self._phase, self._ripple)
        if (snapshot := self._story.snapshot) is None or (calibration := snapshot.calibration) is None:
            for panel in panels:
                panel.empty(self._story.why_uncalibrated())
            return
        curves, names, known = Curves.of(calibration), calibration.antenna, has_coefficient(calibration)
        picked = sorted(n for n in self._antennas.source.selected.indices if n < len(names)) or curves.shown.tolist()
        if not (shown := [antenna for antenna in picked if known[antenna]]):
            for panel in panels:
                panel.empty("These antennas have no coefficient. The findings say why.")
            return
        x, whole_deg = curves.megahertz, np.angle(calibration.coefficient, deg=True)
        self._gain.show({names[n]: (x, curves.gain_db[n]) for n in shown}, list(2 * curves.sigma_db[shown]))
        self._phase.show({names[n]: broken_at_wraps(x, whole_deg[n]) for n in shown})
        self._ripple.show({names[n]: (x, curves.phase_deg[n]) for n in shown}, list(2 * curves.sigma_deg[shown]))

    def _draw_bursts(self, bursts: SentBursts | None) -> None:
        if bursts is None:
            self._bursts.show()
            return
        newest = bursts.newest[::-1]
        self._bursts.show(
            [one.time_s for one in newest],
            [", ".join([one.status if one.sent else "withheld", *one.codes]) for one in newest],
            np.array([one.phase_error_deg for one in newest], dtype=float).tolist(),
            (1e3 * np.array([one.age_s for one in newest], dtype=float)).tolist(),
        )
