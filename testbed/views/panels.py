"""Draws an experiment's panels of curves into one PNG."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.core.files import replacing
from testbed.core.results import Curve, Panel
from testbed.views.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COLOURS = 20
_SHAPES = "os^Dv"
_COLUMNS, _MOST_MARKED, _MOST_NAMES, _LEVEL_CHARACTERS, _LONGEST_NAME = 3, 25, 20, 45, 30


@dataclass(frozen=True)
class Tinted(Curve):
    """A curve with a fixed colour index, so that related curves can share a colour.

    With `crosses`, the points are drawn as crosses with no line. A cross whose y is NaN goes on the panel's upper edge.
    """

    colour: int = 0
    crosses: bool = False


@dataclass(frozen=True)
class Percentages(Panel):
    """A panel whose y axis always spans 0 to 100."""


def _style(curve: Curve) -> dict[str, Any]:
    from matplotlib import colormaps

    marker = "o" if len(curve.y) <= _MOST_MARKED and not curve.reference else None
    style: dict[str, Any] = {"ls": "--" if curve.reference else "-", "lw": 1.3, "marker": marker, "ms": 3.5}
    if isinstance(curve, Tinted):
        # The ten strong colours come first, and then the pale ones.
        style["color"] = colormaps["tab20"](2 * curve.colour % MOST_COLOURS + 2 * curve.colour // MOST_COLOURS)
        shape = _SHAPES[curve.colour % len(_SHAPES)]
        # Always draw markers: a point between two missing ones would otherwise be invisible.
        style |= {"marker": "_", "ms": 9} if curve.reference else {"marker": shape, "ms": 5}
        style |= {"ls": "none", "marker": "x", "ms": 8} if curve.crosses else {"fillstyle": "none"}
    return style


def _name_places(axes: "Axes", names: Sequence[str]) -> None:
    step = -(-len(names) // _MOST_NAMES)
    texts = [name if len(name) <= _LONGEST_NAME else f"...{name[-_LONGEST_NAME:]}" for name in names[::step]]
    crowded = max(map(len, texts)) * len(texts) > _LEVEL_CHARACTERS
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor", "fontsize": 8} if crowded else {}
    axes.set_xticks(range(0, len(names), step), list(map(printable, texts)), minor=False, **slant)
    axes.set_xlim(-0.3, len(names) - 0.7)


def _draw(axes: "Axes", panel: Panel) -> None:
    names = list(dict.fromkeys(x for curve in panel.curves for x in curve.x if isinstance(x, str)))
    places = {name: place for place, name in enumerate(names)}
    legend: dict[str, Any] = {}
    for curve in panel.curves:
        xs = np.array([places[x] if isinstance(x, str) else x for x in curve.x])
        drawn = axes.errorbar(xs, curve.y, curve.spread, **_style(curve))
        if isinstance(curve, Tinted) and len(xs):
            axes.update_datalim(np.c_[xs, xs], updatey=False)
            if curve.crosses and len(lost := xs[np.isnan(curve.y)]):
                edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "scaley": False}
                axes.plot(lost, np.ones(len(lost)), **edge, **_style(curve))
        if curve.label:
            legend.setdefault(printable(curve.label), drawn)
    if isinstance(panel, Percentages):
        axes.set_ylim(-4, 104)
    if names:
        _name_places(axes, names)
    if panel.log_y and (positive := [y for curve in panel.curves for y in curve.y if y > 0]):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        # Within two decades there may be only one major tick, which gives no scale.
        decades = np.log10(max(positive) / min(positive))
        labelled = "23456789" if decades < 0.6 else "25" if decades < 2 else ""
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:.0e}"[0] in labelled else "")
    axes.set(xlabel=printable(panel.x_label), ylabel=panel.y_label)
    axes.set_title(panel.title, loc="left", fontsize=11)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        axes.legend(legend.values(), legend, fontsize=8, framealpha=0.7, edgecolor="none").set_in_layout(False)


def save_panels(title: str, panels: Sequence[Panel], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    # A dollar sign in a user's name would start a formula.
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(max(5.2 * columns, 7), 4.2 * rows + 0.3), dpi=110, layout="constrained")
        for place, panel in enumerate(panels, 1):
            _draw(figure.add_subplot(rows, columns, place), panel)
        figure.suptitle(printable(title), x=0.01, horizontalalignment="left")
        with replacing(path) as file:
            figure.savefig(file, format="png")
