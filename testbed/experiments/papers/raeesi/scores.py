"""Collects one figure's points into curves, and sets numeric thresholds for the paper's qualitative words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel
from testbed.experiments.papers.experiment import Trials
from testbed.experiments.papers.raeesi.baseline import KNOWN, RECIPROCAL
from testbed.experiments.papers.raeesi.efficiency import PRECODERS
from testbed.experiments.papers.raeesi.methods import SELF_CALIBRATIONS

# A change below the first counts as negligible, and one above the second as substantial.
SLIGHT_PERCENT, SUBSTANTIAL_PERCENT = 5.0, 10.0
SNR_LABEL, REFLECTION_LABEL = "Downlink SNR (dB)", "Variance of the reflections (dB)"
ERROR_LABEL = "Normalised MSE"


@dataclass(frozen=True)
class FigureScores:
    """The results of one figure.

    `x` has a value for each trial, or for each SNR of a single trial. `names` match each trial's methods by position.
    """

    trials: Trials
    x: Sequence[float]
    x_label: str
    names: Sequence[str]

    def _own(self, name: str) -> list[str]:
        """Return each trial's own name for the method, since the round trip's D may differ between trials."""
        return [one["methods"][self.names.index(name)] for one in self.trials]

    def each_error(self, name: str, part: str = "array") -> Real:
        """Return the normalised MSE [x, draw]. `part` is a key of `methods.errors`."""
        pairs = zip(self.trials, self._own(name), strict=True)
        return np.array([[draw[part] for draw in one["errors"][own]] for one, own in pairs])

    def error(self, name: str, part: str = "array") -> Real:
        """Return the normalised MSE [x], averaged over the draws."""
        return self.each_error(name, part).mean(axis=1)

    def efficiency(self, name: str, precoder: str = "zf") -> Real:
        """Return the spectral efficiency [x] in bit/s/Hz."""
        pairs = zip(self.trials, self._own(name), strict=True)
        return np.concatenate([one["efficiency"][precoder][own] for one, own in pairs])

    def lead(self, name: str, precoder: str = "zf") -> Real:
        """Return the gain [x] in bit/s/Hz over the better of the two self-calibration methods."""
        rivals = [self.efficiency(rival, precoder) for rival in SELF_CALIBRATIONS]
        return self.efficiency(name, precoder) - np.max(rivals, axis=0)

    def error_curve(self, name: str, part: str, label: str | None = None, reference: bool = False) -> Curve:
        return Curve(label or name, self.x, self.error(name, part).tolist(), reference)

    def error_panel(self, title: str, curves: Sequence[Curve]) -> Panel:
        return Panel(title, self.x_label, ERROR_LABEL, curves, log_y=True)

    def efficiency_panel(self, figure: str, precoder: str) -> Panel:
        curves = [
            Curve(name, self.x, self.efficiency(name, precoder).tolist(), reference=name in (RECIPROCAL, KNOWN))
            for name in self.names
        ]
        return Panel(f"{figure}: {precoder.upper()}", self.x_label, "Spectral efficiency (bit/s/Hz)", curves)

    def efficiency_panels(self, figure: str) -> list[Panel]:
        return [self.efficiency_panel(figure, precoder) for precoder in PRECODERS]

    def always_leads(self, name: str, where: str, why: str = "") -> Claim:
        leads = {precoder: self.lead(name, precoder) for precoder in PRECODERS}
        return Claim(
            "The round trip's spectral efficiency against Argos and neighbour LS",
            f"higher {where}",
            "; ".join(f"{key.upper()} {lead.min():+.1f} to {lead.max():+.1f} bit/s/Hz" for key, lead in leads.items()),
            all(lead.min() > 0 for lead in leads.values()),
            f"Above both {where}, with ZF and with MRT",
            why,
        )


def crossing(x: Sequence[float], advantage: Real) -> float:
    """Return the interpolated x above which `advantage` stays positive, or +-inf if that is outside the range."""
    behind = np.flatnonzero(advantage <= 0)
    if not len(behind):
        return -np.inf
    if (last := int(behind[-1])) == len(x) - 1:
        return np.inf
    return float(np.interp(0, advantage[last : last + 2], x[last : last + 2]))
