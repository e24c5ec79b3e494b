"""The paper's mean squared error, MSE = E ||f_estimated - f||^2, summed over the antennas, and its plots.

Only ratios can be estimated, so a constraint fixes the common factor before scoring. `reference` is the paper's first
coefficient constraint (FCC), f_1 = 1. `norm` is its norm plus phase constraint (NPC): the estimate has the norm of f,
and a real inner product with it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.core.results import Curve, Panel
from testbed.experiments.papers.experiment import Trials

CONSTRAINTS = ("norm", "reference")


def mse(estimate: Complex, f: Complex, constraint: str) -> float:
    """Return the MSE under a constraint. `estimate` and `f` are [draw, antenna]; `f` may have a single draw."""
    if constraint == "reference":
        factor = 1 / estimate[:, 0]
    else:
        phasor = np.exp(1j * np.angle(np.sum(estimate.conj() * f, axis=1)))
        factor = phasor * np.linalg.norm(f, axis=1) / np.linalg.norm(estimate, axis=1)
    return float(power(factor[:, None] * estimate - f).sum(axis=1).mean())


def noise_variance(snr_db: float) -> float:
    return 10 ** (-snr_db / 10)


def mean_db(trials: Trials, key: str, **arguments: Any) -> Real:
    """The mean of the result `key` over the tasks that had these arguments."""
    return 10 * np.log10(np.mean([trial[key] for trial in trials if arguments.items() <= trial.items()], axis=0))


def mse_panel(title: str, x: Sequence[float], curves_db: dict[str, Real], x_label: str = "SNR (dB)") -> Panel:
    """Return a panel of MSE curves. A curve whose label ends in `bound` is dashed."""
    curves = [Curve(label, x, y_db.tolist(), reference=label.endswith("bound")) for label, y_db in curves_db.items()]
    return Panel(title, x_label, "MSE, summed over antennas (dB)", curves)


def span_db(values_db: Real) -> str:
    return f"{values_db.min():z.1f} to {values_db.max():z.1f} dB"
