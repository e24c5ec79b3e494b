"""What each link counts for in `ml`, and the passes over the band that use it."""

from functools import cached_property

import numpy as np
from msgspec import Struct

from testbed.estimators.misfit import Misfit
from testbed.estimators.sums import LinkSums
from testbed.kernels import likelihood
from testbed.kernels.running import Floats
from testbed.kernels.team import scratch
from testbed.model.arrays import Complex, Real


class Descent(Struct, frozen=True):
    """`f` and `variance`, that of log f, are [antenna, subcarrier]. The last step gained `asked` [subcarrier]."""

    f: Complex
    variance: Floats
    asked: Floats


class Weighted(Struct, frozen=True, dict=True):
    """
    Attributes:
        jitter: [link], the variance of its ratio beyond that of its noise.
        shed: Whether a subcarrier that is far beyond both is given as much variance as it shows.
    """

    sums: LinkSums
    jitter: Real | float = 0.0
    shed: bool = False

    @cached_property
    def _table(self) -> Floats:
        sums, snr = self.sums, self.sums.two_way_snr
        table = np.empty((len(snr), 4), dtype=np.float32)
        table[:, likelihood.SCALE], table[:, likelihood.JITTER] = sums.scale, self.jitter / sums.variance_scale
        table[:, likelihood.PULL] = worth = snr / (snr + 0.5) / sums.variance_scale
        table[:, likelihood.PRECISION] = worth * snr / (snr + 1)
        return table

    def descend(self, f: Complex, reference: int, most_steps: int) -> Descent:
        sums, pattern, f = self.sums, self.sums.graph.pattern, f.astype(np.complex64, order="C")
        variance, asked = np.empty(f.shape, dtype=np.float32), np.empty((1, sums.subcarriers), dtype=np.float32)
        inputs = (sums.packed, pattern, self._table, self.shed, reference, most_steps, f, variance, asked)
        likelihood.descend(*inputs, pattern.workspaces(), scratch(3, len(f), 2), count=sums.tiles, work=sums.work)
        return Descent(f, variance, asked[0])

    def misfit(self, f: Complex) -> Misfit:
        sums, table = self.sums, self._table
        found = np.empty((likelihood.MEASURES, len(table)))
        inputs = (sums.packed, sums.graph.pattern, table, self.shed, np.ascontiguousarray(f, dtype=np.complex64), found)
        likelihood.measure(*inputs, count=len(table), work=sums.work)
        return Misfit(
            sums,
            difference=found[likelihood.DIFFERENCE],
            strength=found[likelihood.STRENGTH],
            pull=(found[likelihood.PULL_REAL] + 1j * found[likelihood.PULL_IMAG]) * table[:, likelihood.PULL],
            precision=found[likelihood.STRENGTH] * table[:, likelihood.PRECISION],
            weight=found[likelihood.WEIGHTED_STRENGTH] * table[:, likelihood.PRECISION],
            outlying=float(found[likelihood.OUTLYING].sum()),
        )

    def slope(self, f: Complex, share: Real) -> tuple[Complex, Floats]:
        """Minus half the cost's gradient in log f [antenna, subcarrier], and the precisions [link, subcarrier].

        Each link counts `share` [link] of what it would.
        """
        sums, table = self.sums, self._table.copy()
        table[:, likelihood.PULL : likelihood.PRECISION + 1] *= share[:, None]
        gradient, precision = (
            np.zeros(f.shape, dtype=np.complex64),
            np.empty((len(table), f.shape[1]), dtype=np.float32),
        )
        single = np.ascontiguousarray(f, dtype=np.complex64)
        likelihood.slopes(sums.packed, sums.graph.pattern, table, self.shed, single, gradient, precision)
        return gradient, precision
