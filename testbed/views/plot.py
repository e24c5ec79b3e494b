"""Draws a calibration into one PNG."""

from pathlib import Path

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration
from testbed.core.files import replacing
from testbed.core.words import counted

_COLOURS = 20


def save_plot(calibration: Calibration, truth: Complex | None, path: Path) -> None:
    """Plot gain, phase and phase error across the band: the true error if `truth` is given, else the expected one."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), dpi=110, layout="constrained")
    gain_axes, phase_axes, error_axes = figure.subplots(1, 3, sharex=True)
    megahertz = calibration.frequency_hz / 1e6
    coefficient = calibration.coefficient.T
    phase_deg = np.angle(coefficient, deg=True)
    phase_deg[1:][np.abs(np.diff(phase_deg, axis=0)) > 180] = np.nan  # No line across a wrap.
    # A circular error has half its variance in the phase.
    sigma_deg = np.degrees(calibration.std.T / np.abs(coefficient) / np.sqrt(2))

    for axes in (gain_axes, phase_axes, error_axes):
        axes.set_prop_cycle(color=colormaps["tab20"](np.arange(_COLOURS)))
        axes.set_xlabel("offset from the carrier (MHz)")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    gain_axes.plot(megahertz, 20 * np.log10(np.abs(coefficient)), linewidth=1.1)
    gain_axes.set_title("Gain of t/r (dB)", loc="left")
    phase_axes.plot(megahertz, phase_deg, linewidth=1.1)
    phase_axes.set_title("Phase of t/r (degrees)", loc="left")
    phase_axes.set_yticks(range(-180, 181, 90))
    if truth is None:
        error_axes.plot(megahertz, sigma_deg, linewidth=1.1)
        error_axes.set_title("Reported phase error, 1 sigma (degrees)", loc="left")
    else:
        error_axes.plot(
            megahertz,
            np.angle(coefficient * (truth[calibration.reference] / truth).T, deg=True),
            linewidth=0.8,
        )
        band = 2 * np.nan_to_num(sigma_deg).max(axis=1)
        error_axes.fill_between(megahertz, -band, band, color="0.88", zorder=0, label="reported, 2 sigma")
        error_axes.legend(frameon=False, loc="upper center")
        error_axes.set_title("True phase error (degrees)", loc="left")
    origin = "" if truth is None else "simulated "
    figure.suptitle(
        f"{calibration.status.upper()}: {counted(len(calibration.antenna), origin + 'antenna')}, one line each, "
        f"relative to the reference antenna ({calibration.estimator})",
        x=0.01,
        horizontalalignment="left",
    )
    with replacing(path) as file:
        figure.savefig(file, format="png")
