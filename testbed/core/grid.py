"""The decimated grid of subcarriers on which the calibration is solved.

A link with a short delay spread changes little from one subcarrier to the next. Nor do the coefficients, once each
antenna's delay is removed. So only every `step`-th subcarrier, called a node, is solved. The rest are interpolated by a
cubic through the four nearest nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.core.arrays import Complex, Index, Real
from testbed.core.schedule import Numerology
from testbed.kernels.backend.compiler import Floats, lanes
from testbed.kernels.backend.simd import LANES
from testbed.kernels.backend.thread_pool import THREADS
from testbed.kernels.pilots import fill_in

_STEPS = (16, 12, 8, 6, 4, 3, 2)
_FEWEST_NODES = 48
# The largest phase change between nodes, in cycles, from a delay window's width and from the delay between antennas.
_WIDTH_CYCLES, _DELAY_CYCLES = 0.15, 0.4


@dataclass(frozen=True)
class Grid:
    """Every `step`-th subcarrier of a numerology."""

    numerology: Numerology
    step: int = 1

    @classmethod
    def for_delays(cls, numerology: Numerology, width_samples: float, spread_samples: float) -> "Grid":
        """Return the coarsest grid that resolves a delay window's width and the spread of the antennas' delays."""
        most = numerology.fft_size / max(width_samples / _WIDTH_CYCLES, spread_samples / _DELAY_CYCLES, 1)
        most = min(most, numerology.subcarriers / _FEWEST_NODES)
        return cls(numerology, next((step for step in _STEPS if step <= most), 1))

    @cached_property
    def nodes(self) -> Index:
        """The nodes' subcarrier indices [node], centred in the band."""
        subcarriers = self.numerology.subcarriers
        return np.arange((subcarriers - 1) % self.step // 2, subcarriers, self.step)

    @cached_property
    def frequency_hz(self) -> Real:
        return self.numerology.frequency_hz[self.nodes]

    @cached_property
    def _weights(self) -> Floats:
        """The weights [interval, 8, lane] of each interval's four nodes: cubic for f, then linear for its error."""
        nodes, runs = self.nodes, np.arange(len(self.nodes) + 1)
        first = np.clip(runs - 2, 0, len(nodes) - 4)
        begin = np.maximum(nodes[0] + (runs - 1) * self.step, 0)
        x = ((begin - nodes[first])[:, None] + np.arange(LANES)) / self.step
        weights = lanes(len(runs), 8)
        for n in range(4):
            weights[:, n] = np.prod([(x - other) / (n - other) for other in range(4) if other != n], axis=0)
            weights[:, 4 + n] = np.maximum(1 - np.abs(np.clip(x, 0, 3) - n), 0)
        return weights

    def filled(self, f: Complex, relative_std: Real) -> tuple[Complex, Floats]:
        """Interpolate `f` [antenna, node]. Return the coefficients and their standard deviations [antenna, subcarrier].

        `relative_std` [antenna, node] is the standard deviation of log f, so std = |f| relative_std.
        """
        f = np.ascontiguousarray(f, dtype=np.complex64)
        if self.step == 1:
            return f, (np.abs(f) * relative_std).astype(np.float32)
        shape = (len(f), self.numerology.subcarriers)
        coefficient, std = np.empty(shape, dtype=np.complex64), np.empty(shape, dtype=np.float32)
        phasors = np.empty((THREADS, 1, 10 * self.step + 2 * LANES), dtype=np.complex64)
        inputs = (f, np.ascontiguousarray(relative_std), self.step, int(self.nodes[0]), self._weights, phasors)
        fill_in(*inputs, coefficient, std, count=len(f), work=std.size)
        return coefficient, std
