"""The report's plots. Large arrays are drawn as heat maps, with one row per antenna or radio."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.core.arrays import Real
from testbed.core.verification import Verification
from testbed.views.beams_table import LABELS
from testbed.views.curves import FREQUENCY_LABEL, MOST_LINES, RIPPLE_TITLE, Curves, broken_at_wraps
from testbed.views.labels import picture_labels, ticks

_MOST_NUMBERED, _MOST_TICKS, _GREY = 8, 24, "0.85"
_TIME_LABEL = "time on the radios' clock (s)"


def _panels(count: int, height: float) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(11, height), dpi=110, layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _name(axis: Any, names: Sequence[str], **style: Any) -> None:
    rows, shown = ticks(names, _MOST_TICKS), picture_labels(names)
    axis.set_ticks(rows, [shown[row] for row in rows], parse_math=False, fontsize=8, **style)


def _legend(figure: Figure, axes: Any, labels: Sequence[str]) -> None:
    legend = figure.legend(axes.lines, ["x"] * len(labels), loc="outside right upper", frameon=False, fontsize=8)
    # Set the labels afterwards: matplotlib would drop one that starts with an underscore, and read dollars as TeX.
    for entry, label in zip(legend.get_texts(), labels, strict=True):
        entry.set(text=label, parse_math=False)


def _map(
    axes: Any,
    values: Real,
    names: Sequence[str],
    title: str,
    colours: str,
    x: Real | None = None,
    scale: tuple[float, float] | None = None,
) -> None:
    """Draw `values` [name, column] as a heat map, with NaN in grey. The columns are at `x`, or else are `names` too."""
    known = values[np.isfinite(values)]
    low, high = scale or (np.percentile(known, [0.5, 99.5]) if len(known) else (0, 1))
    low, high = (-max(-low, high), max(-low, high)) if colours == "RdBu_r" else (low, high)
    style = {"cmap": colormaps[colours].with_extremes(bad=_GREY), "vmin": low, "vmax": max(high, low + 1e-6)}
    if x is None:
        image = axes.imshow(values, interpolation="nearest", **style)
        _name(axes.xaxis, names, rotation=90)
    else:
        image = axes.pcolormesh(x, np.arange(len(names)), values, shading="nearest", **style)
        axes.invert_yaxis()
    _name(axes.yaxis, names)
    axes.set_title(title, loc="left")
    axes.figure.colorbar(image, ax=axes, shrink=0.85)


def link_matrix(
    values_db: Real,
    names: Sequence[str],
    title: str,
    colours: str,
    grey: str,
    scale: tuple[float, float] | None = None,
    labels: tuple[str, str] = ("transmitting antenna", "receiving antenna"),
) -> Figure:
    """`grey` says what a cell with no value means. `scale` fixes the ends of the colours."""
    figure = Figure(figsize=(6.4, 5.5), dpi=110, layout="constrained")
    _map(axes := figure.subplots(), values_db, names, title, colours, scale=scale)
    figure.legend(handles=[Patch(color=_GREY, label=grey)], loc="outside lower left", frameon=False, fontsize=9)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    for rx, tx in zip(*np.nonzero(np.isfinite(values_db) & (len(names) <= _MOST_NUMBERED)), strict=True):
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
        axes.text(tx, rx, f"{values_db[rx, tx]:.0f}", ha="center", va="center", fontsize=9, bbox=box)
    return figure


def band_lines(curves: Curves, names: Sequence[str]) -> Figure:
    figure, panels = _panels(2, 3.6)
    for axes, values, sigma, title in (
        (panels[0], curves.gain_db, curves.sigma_db, "Gain (dB)"),
        (panels[1], curves.phase_deg, curves.sigma_deg, RIPPLE_TITLE),
    ):
        for own, bar in zip(values[curves.shown], 2 * sigma[curves.shown], strict=True):
            if len(own) < 16:
                axes.errorbar(curves.megahertz, own, bar, fmt="none", color="0.5")
            (line,) = axes.plot(curves.megahertz, own, linewidth=1.1, marker="o" if len(own) < 16 else "")
            axes.fill_between(curves.megahertz, own - bar, own + bar, color=line.get_color(), alpha=0.15, linewidth=0)
        axes.set_title(title, loc="left")
        axes.set_xlabel(FREQUENCY_LABEL)
        axes.grid(alpha=0.25)
    _legend(figure, panels[0], np.array(picture_labels(names))[curves.shown].tolist())
    return figure


def band_maps(curves: Curves, names: Sequence[str]) -> Figure:
    figure, panels = _panels(3, 4.2)
    _map(panels[0], curves.gain_db, names, "Gain (dB)", "RdBu_r", curves.megahertz)
    _map(panels[1], curves.phase_deg, names, "Ripple: no delay or mean (degrees)", "RdBu_r", curves.megahertz)
    _map(panels[2], curves.sigma_deg, names, "Phase error, 1 sigma (degrees)", "viridis", curves.megahertz)
    for axes in panels:
        axes.set_xlabel(FREQUENCY_LABEL)
    return figure


def drift(time_s: Real, phases_deg: Mapping[str, Sequence[float]]) -> Figure:
    figure, (axes,) = _panels(1, 3.4)
    values, title = np.array(list(phases_deg.values())), "Each radio's phase, with its first value removed (degrees)"
    if len(values) > MOST_LINES:
        _map(axes, values, list(phases_deg), title, "RdBu_r", time_s)
    else:
        for own in values:
            axes.plot(*broken_at_wraps(time_s, own), linewidth=1, marker=".", markersize=3)
        axes.set_title(title, loc="left")
        axes.grid(alpha=0.25)
        _legend(figure, axes, picture_labels(list(phases_deg)))
    axes.set_xlabel(_TIME_LABEL)
    return figure


def timeline(rows: Mapping[str, Sequence[float]], failing: Sequence[bool], span_s: tuple[float, float]) -> Figure:
    """A mark at each time in `rows`, in red for a row that is `failing`."""
    figure, (axes,) = _panels(1, 1.0 + 0.25 * len(rows))
    for row, (time_s, fails) in enumerate(zip(rows.values(), failing, strict=True)):
        colour = "#c62828" if fails else "#9a6700"
        axes.plot(time_s, np.full(len(time_s), row), linestyle="", marker="s", markersize=5, color=colour)
    axes.plot(span_s, [0, 0], alpha=0)
    axes.set_yticks(range(len(rows)), list(rows), parse_math=False, fontsize=8)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=_TIME_LABEL)
    axes.grid(alpha=0.25)
    return figure


def allan(tau_s: Real, by_radio: Mapping[str, Real]) -> Figure:
    figure, (axes,) = _panels(1, 3.4)
    values = np.array(list(by_radio.values()))
    values, title = np.where(values > 0, values, np.nan), "Allan deviation (fractional frequency)"
    if len(values) > MOST_LINES:
        _map(axes, np.log10(values), list(by_radio), f"log10 of the {title}", "viridis", np.log10(tau_s))
        axes.set_xlabel("log10 of the averaging time (s)")
        return figure
    axes.loglog(tau_s, values.T, linewidth=1, marker=".")
    axes.set_title(title, loc="left")
    axes.set_xlabel("averaging time (s)")
    axes.grid(alpha=0.25, which="both")
    _legend(figure, axes, picture_labels(list(by_radio)))
    return figure


def residual_over_time(time_s: Real, residual_db: Real, held_out_db: Real) -> Figure:
    figure, (axes,) = _panels(1, 2.6)
    axes.plot(time_s, np.transpose([held_out_db, residual_db]), linewidth=1, marker=".", markersize=3)
    axes.set_title("Mean residual (dB)", loc="left")
    axes.set_xlabel(_TIME_LABEL)
    axes.grid(alpha=0.25)
    _legend(figure, axes, ["held out", "in the fit"])
    return figure


def errors_by_estimator(errors_deg: Mapping[str, Real], names: Sequence[str]) -> Figure:
    figure, (axes,) = _panels(1, 3.2)
    axes.plot(np.transpose(list(errors_deg.values())), linestyle="", marker="o", markersize=4, fillstyle="none")
    axes.set_title("Expected phase error of each antenna (degrees)", loc="left")
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    _name(axes.xaxis, names)
    _legend(figure, axes, picture_labels(list(errors_deg)))
    return figure


def constellations(verification: Verification) -> Figure:
    figure, panels = _panels(len(verification.points), 3.1)
    for axes, case, points in zip(panels, verification.figures.cases, verification.points, strict=True):
        for own in points:
            axes.plot(own.real, own.imag, linestyle="", marker=".", markersize=1.5)
        axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set_title(LABELS.get(case, case), loc="left", fontsize=10, parse_math=False)
    return figure
