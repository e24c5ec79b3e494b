"""A study's curves as one picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from testbed.model.files import replacing
from testbed.model.results import Panel

_COLUMNS, _MOST_MARKED = 3, 25


def save_panels(title: str, panels: Sequence[Panel], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    # A dollar sign in a user's name would start a formula.
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        figure = Figure(figsize=(max(5.2 * columns, 7), 4.2 * rows + 0.3), dpi=110, layout="constrained")
        for place, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, place)
            for curve in panel.curves:
                marker = "o" if len(curve.y) <= _MOST_MARKED and not curve.reference else None
                style = "--" if curve.reference else "-"
                axes.errorbar(
                    np.asarray(curve.x),
                    curve.y,
                    curve.spread,
                    label=curve.label,
                    ls=style,
                    lw=1.3,
                    marker=marker,
                    ms=3.5,
                )
            if panel.log_y and any(y > 0 for curve in panel.curves for y in curve.y):
                axes.set_yscale("log", nonpositive="mask")
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
            axes.set_title(panel.title, loc="left", fontsize=11)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            if any(curve.label for curve in panel.curves):
                axes.legend(fontsize=8, framealpha=0.7, edgecolor="none")
        figure.suptitle(title, x=0.01, horizontalalignment="left")
        with replacing(path) as file:
            figure.savefig(file, format="png")
