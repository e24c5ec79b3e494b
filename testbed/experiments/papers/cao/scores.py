"""Spectral efficiency statistics, pooled over the simulated rooms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Curve
from testbed.experiments.papers.cao.criteria import percent_below
from testbed.experiments.papers.cao.prototype import DOWNLINK_SNRS_DB, SNR_DB, TRACKED, PrototypeRoom
from testbed.experiments.papers.experiment import Trials

IDEAL = "true coefficients"
EFFICIENCY_LABEL = "Total spectral efficiency (bit/s/Hz)"
_OUTAGE = 0.1


def efficiencies(room: PrototypeRoom, precoder: str, cluster: Sequence[int] | None = None) -> dict[str, Real]:
    """Return the spectral efficiency of each method and of `IDEAL`, as [delay, downlink SNR, moment]."""
    found = {
        method: np.array([room.efficiency(coefficient, precoder, cluster) for coefficient in by_delay])
        for method, by_delay in room.coefficients.items()
    }
    return found | {IDEAL: np.broadcast_to(room.efficiency(room.truth, precoder, cluster), found[TRACKED].shape)}


@dataclass(frozen=True)
class PooledEfficiencies:
    """Each method's spectral efficiency in bit/s/Hz, as [delay, downlink SNR, moment] over all rooms."""

    delays_ms: list[float]
    values: dict[str, Real]

    @classmethod
    def pooled(cls, trials: Trials, key: str) -> Self:
        values = {method: np.concatenate([one[key][method] for one in trials], axis=2) for method in trials[0][key]}
        return cls(list(trials[0]["delays_ms"]), values)

    def samples(self, method: str, delay_ms: float, snr_db: float = SNR_DB) -> Real:
        return self.values[method][self.delays_ms.index(delay_ms), DOWNLINK_SNRS_DB.index(snr_db)]

    def mean(self, method: str, delay_ms: float, snr_db: float = SNR_DB) -> float:
        return float(self.samples(method, delay_ms, snr_db).mean())

    def outage(self, method: str, delay_ms: float, snr_db: float = SNR_DB) -> float:
        """Return the spectral efficiency at 10% outage, which is reached 90% of the time."""
        return float(np.quantile(self.samples(method, delay_ms, snr_db), _OUTAGE))

    def outage_loss_percent(self, method: str, delay_ms: float, snr_db: float = SNR_DB) -> float:
        return percent_below(self.outage(method, delay_ms, snr_db), self.outage(IDEAL, 0, snr_db))

    def delay_loss_percent(self, method: str, delay_ms: float, snr_db: float = SNR_DB) -> float:
        """Return the loss of mean spectral efficiency, relative to the same method with no delay."""
        return percent_below(self.mean(method, delay_ms, snr_db), self.mean(method, 0, snr_db))

    def against_delay(self, method: str, label: str | None = None) -> Curve:
        means = [self.mean(method, delay_ms) for delay_ms in self.delays_ms]
        return Curve(label or method, self.delays_ms, means, reference=method == IDEAL)


def distribution(label: str, samples: Real) -> Curve:
    """Return the empirical cumulative distribution function (CDF) of `samples`."""
    shares = np.linspace(0, 1, 101)
    return Curve(label, np.quantile(samples, shares).tolist(), shares.tolist(), reference=label == IDEAL)
