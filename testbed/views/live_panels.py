"""The live page's plots and its table. Each has a `panel` to lay out, and says why when it has nothing to show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh import models, palettes
from bokeh.layouts import column
from bokeh.models.annotations import ColorBar
from bokeh.models.widgets import DataTable, Div, NumberFormatter, TableColumn
from bokeh.plotting import figure

from testbed.core.arrays import Real
from testbed.views import markup
from testbed.views.labels import labels, ticks

# The link matrices' height in pixels: one for each of 256 rows, plus room for the labels.
_TALL, _GREY, _RED = 400, "#d9d9d9", "#c62828"
# The ten strong colours come first, and then the pale ones. Further lines are dashed or dotted.
_COLOURS, _DASHES = palettes.Category20[20][::2] + palettes.Category20[20][1::2], ("solid", "dashed", "dotted")
_MOST_KEYS = len(_COLOURS) * len(_DASHES)
# Bokeh 3.9 draws a table again only when its number of rows changes. Drawing it in the middle of a click loses that.
_REDRAW_TABLE = """
window.onpointerdown = window.onpointerup = window.onpointercancel = event => window.testbed_buttons = event.buttons
if (!window.testbed_buttons) view.change.emit()
"""


def text_block(**keys: Any) -> Any:
    return Div(disable_math=True, sizing_mode="stretch_width", **keys)


def _source(*names: str) -> Any:
    return models.ColumnDataSource({name: [] for name in names})


def _key(swatch: str, label: str) -> str:
    style = f"display:inline-block;vertical-align:middle;width:20px;margin-right:4px;{swatch}"
    return f'<span style="white-space:nowrap;margin-right:10px"><i style="{style}"></i>{markup.text(label)}</span>'


class _Plot:
    """The title and the note are text outside the canvas, so that they wrap in a narrow window."""

    def __init__(self, title: str, x_label: str, height: int = 240) -> None:
        self.plot: Any = figure(height=height, sizing_mode="stretch_width", tools="box_zoom,pan,wheel_zoom,reset")
        self.plot.toolbar.update(logo=None, autohide=True, active_drag=self.plot.tools[0])
        self.plot.xaxis.axis_label = x_label
        self._sources: list[Any] = []
        self._note = text_block(css_classes=["note"], margin=(0, 5, 14, 5))
        self._heading = text_block(text=f"<b>{title}</b>", margin=(5, 5, 0, 5))
        self.panel = column(self._heading, self._note, sizing_mode="stretch_width", min_width=0)

    def _hover(self, renderer: Any, *tooltips: tuple[str, str]) -> None:
        self.plot.add_tools(models.HoverTool(renderers=[renderer], tooltips=list(tooltips), visible=False))

    def _fill(self, note: str, *columns: Mapping[str, Any]) -> None:
        for source, own in zip(self._sources, columns, strict=True):
            source.data = dict(own)
        self._note.text, self.plot.visible = note, True
        # Bokeh warns of a plot with no data. So it joins the page only now, and is later hidden and not cleared.
        self.panel.children = [self._heading, self.plot, self._note]

    def empty(self, reason: str) -> None:
        self._note.text, self.plot.visible = markup.text(reason), False


def _by_name(axis: Any) -> Any:
    """A formatter labels the ticks, since bokeh would read dollars in a label as TeX."""
    axis.formatter = models.CustomJSTickFormatter(
        args={"names": []}, code="return (names[tick] ?? '').replaceAll('$', '$\\u200b')"
    )
    axis.ticker = []
    return axis


def _name_ticks(axis: Any, names: Sequence[str]) -> None:
    if axis.formatter.args["names"] != (shown := labels(names)):
        axis.formatter.args, axis.ticker.ticks = {"names": shown}, list(ticks(names, 16))


class Matrix(_Plot):
    """`grey` says what a cell with no value means."""

    def __init__(self, title: str, palette: Sequence[str], scale_db: tuple[float, float], grey: str) -> None:
        super().__init__(title, "transmitting antenna", _TALL)
        self._sources, self._legend = [_source("image", "size")], _key(f"height:12px;background:{_GREY}", grey)
        colours = models.LinearColorMapper(palette=palette, low=scale_db[0], high=scale_db[1], nan_color=_GREY)
        image = self.plot.image("image", -0.5, -0.5, "size", "size", source=self._sources[0], color_mapper=colours)
        self.plot.add_layout(ColorBar(color_mapper=colours, width=10), "right")
        self.plot.x_range.range_padding = self.plot.y_range.range_padding = 0
        self.plot.y_range.flipped, self.plot.yaxis.axis_label = True, "receiving antenna"
        self.plot.xaxis.major_label_orientation, self.plot.grid.visible = "vertical", False
        self._axes = _by_name(self.plot.xaxis[0]), _by_name(self.plot.yaxis[0])
        self._named = models.CustomJSHover(args={"names": []}, code="return names[Math.round(value)] ?? ''")
        self._hover(image, ("from", "$x{name}"), ("to", "$y{name}"), ("dB", "@image{0.0}"))
        self.plot.tools[-1].formatters = {"$x": self._named, "$y": self._named}

    def show(self, values_db: Real, names: Sequence[str]) -> None:
        self._fill(self._legend, {"image": [values_db.astype(np.float32)], "size": [len(names)]})
        self._named.args = {"names": list(names)}
        for axis in self._axes:
            _name_ticks(axis, names)


class Lines(_Plot):
    """One line for each name, with optional error bands. Hovering over a line names it."""

    def __init__(self, title: str, x_label: str, from_zero: bool = False) -> None:
        super().__init__(title, x_label)
        self._sources = lines, bands = [_source("x", "y", "colour", "dash", "name"), _source("x", "y", "colour")]
        self.plot.patches("x", "y", fill_color="colour", fill_alpha=0.12, line_color=None, source=bands)
        drawn = self.plot.multi_line("x", "y", color="colour", line_dash="dash", line_width=1.5, source=lines)
        self._hover(drawn, ("", "@name"), ("value", "$snap_y{0.00}"), ("at", "$snap_x{0.00}"))
        if from_zero:
            self.plot.y_range.update(start=0, min_interval=1)

    def show(self, lines: Mapping[str, tuple[Real, Real]], bars: Sequence[Real] = ()) -> None:
        """`lines` has the x and the y of each name, and `bars` the half width of each one's band."""
        names, points = list(lines), list(lines.values())
        colours = [_COLOURS[n % len(_COLOURS)] for n in range(len(names))]
        dashes = [_DASHES[n // len(_COLOURS) % len(_DASHES)] for n in range(len(names))]
        keys = zip(colours, dashes, labels(names)[:_MOST_KEYS], strict=False)
        note = " ".join(_key(f"border-top:3px {dash} {colour}", label) for colour, dash, label in keys)
        note += f" Hover for the names of the other {len(names) - _MOST_KEYS}." * (len(names) > _MOST_KEYS)
        bands = [(x, y + bar, y - bar) for (x, y), bar in zip(points, bars, strict=False)]
        self._fill(
            note,
            {
                "x": [x for x, _ in points],
                "y": [y for _, y in points],
                "colour": colours,
                "dash": dashes,
                "name": names,
            },
            {
                "x": [np.append(x, x[::-1]) for x, _, _ in bands],
                "y": [np.append(upper, lower[::-1]) for _, upper, lower in bands],
                "colour": colours[: len(bands)],
            },
        )


class Bars(_Plot):
    """A bar for each antenna. One that has no coefficient gets a red bar of full height."""

    def __init__(self, title: str) -> None:
        super().__init__(title, "")
        self._sources = [_source("x", "top", "colour", "name", "value")]
        bars = self.plot.vbar(
            x="x", top="top", width=0.8, fill_color="colour", line_color=None, source=self._sources[0]
        )
        self._hover(bars, ("", "@name"), ("degrees", "@value"))
        self.plot.y_range.start, self.plot.xaxis.major_label_orientation = 0, "vertical"
        _by_name(self.plot.xaxis[0])

    def show(self, error_deg: Real, is_dead: Sequence[bool], names: Sequence[str]) -> None:
        known = np.nan_to_num(error_deg)
        self._fill(
            _key(f"height:12px;background:{_RED}", "dead, with no coefficient") if any(is_dead) else "",
            {
                "x": np.arange(len(names)),
                "top": np.where(is_dead, 1.2 * known.max() or 1, known),
                "colour": [_RED if dead else _COLOURS[0] for dead in is_dead],
                "name": list(names),
                "value": ["dead" if dead else f"{own:.2f}" for dead, own in zip(is_dead, error_deg, strict=True)],
            },
        )
        _name_ticks(self.plot.xaxis[0], names)


class Table:
    """A table that a click on a heading sorts. `formats` has each heading's number format, or None for text."""

    def __init__(self, title: str, formats: Mapping[str, str | None], css_class: str) -> None:
        self.source = _source(*formats)
        columns = [
            TableColumn(field=name, title=name, width=200)
            if form is None
            else TableColumn(
                field=name,
                title=name,
                width=110,
                formatter=NumberFormatter(format=form, nan_format="-"),
            )
            for name, form in formats.items()
        ]
        self._table = DataTable(
            source=self.source,
            columns=columns,
            index_position=None,
            reorderable=False,
            scroll_to_selection=False,
            sizing_mode="stretch_width",
            css_classes=[css_class],
        )
        self.source.js_on_change("data", models.CustomJS(args={"view": self._table.view}, code=_REDRAW_TABLE))
        self.panel = column(text_block(text=title), self._table, sizing_mode="stretch_width", visible=False)

    def show(self, *columns: Sequence[Any] | Real) -> None:
        """With no columns it is hidden."""
        self.source.data = dict(zip(self.source.data, columns or [[]] * len(self.source.data), strict=True))
        self.panel.visible = bool(columns)
        if columns:
            self._table.height = 30 + 25 * min(len(columns[0]), 10)
