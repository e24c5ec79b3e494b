"""The link weights of `ml`, and the Gauss-Newton steps, residuals and gradients that use them."""

from functools import cached_property

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Complex, Real
from testbed.core.link_sums import LinkSums
from testbed.core.misfit import Misfit
from testbed.kernels import likelihood
from testbed.kernels.backend.compiler import Floats
from testbed.kernels.backend.thread_pool import scratch


class Descent(Struct, frozen=True):
    """`f` and `variance`, that of log f, are [antenna, subcarrier]. `asked` [subcarrier] is the last fall in cost."""

    f: Complex
    variance: Floats
    asked: Floats


class Weighted(Struct, frozen=True, dict=True):
    """Link sums with their weights.

    Attributes:
        jitter: [link], the variance of its ratio beyond that of its noise.
        shed: Whether to down-weight a subcarrier whose misfit is far beyond both noise and jitter.
    """

    sums: LinkSums
    jitter: Real | float = 0.0
    shed: bool = False

    @cached_property
    def _table(self) -> Floats:
        sums = self.sums
        table = np.empty((len(sums.scale), 4), dtype=np.float32)
        table[:, likelihood.JITTER] = self.jitter
        likelihood.weigh(sums.two_way_snr, sums.scale, float(sums.variance_scale), table)
        return table

    def descend(self, f: Complex, reference: int, most_steps: int) -> Descent:
        sums, pattern, f = self.sums, self.sums.graph.pattern, f.astype(np.complex64, order="C")
        variance, asked = np.empty(f.shape, dtype=np.float32), np.empty((1, sums.subcarriers), dtype=np.float32)
        inputs = (sums.packed, pattern, self._table, self.shed, reference, most_steps, f, variance, asked)
        likelihood.descend(*inputs, pattern.workspaces(), scratch(3, len(f), 2), count=sums.tiles, work=sums.work)
        return Descent(f, variance, asked[0])

    def misfit(self, f: Complex) -> Misfit:
        sums, table = self.sums, self._table
        found, pull = np.empty((likelihood.MEASURES, len(table))), np.empty(len(table), dtype=np.complex128)
        inputs = (sums.packed, sums.graph.pattern, table, self.shed, np.ascontiguousarray(f, dtype=np.complex64))
        likelihood.measure(*inputs, found, pull, count=len(table), work=sums.work)
        return Misfit(
            sums,
            difference=found[likelihood.DIFFERENCE],
            strength=found[likelihood.STRENGTH],
            residual=found[likelihood.RESIDUAL],
            pull=pull,
            precision=found[likelihood.BY_NOISE],
            weight=found[likelihood.WEIGHT],
            outlying=float(np.add.reduce(found[likelihood.OUTLYING])),
        )

    def slope(self, f: Complex, share: Real) -> tuple[Complex, Floats]:
        """Minus half the cost's gradient in log f [antenna, subcarrier], and the precisions [link, subcarrier].

        Each link's weight is multiplied by `share` [link].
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
