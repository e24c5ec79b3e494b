"""The sums over rounds that the estimators work from."""

from functools import cached_property
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.core.arrays import Complex, Mask, Real, every, power, some
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.kernels import sums as kernels
from testbed.kernels.backend.compiler import Floats, lanes, tiles_of


class LinkSums(Struct, frozen=True, dict=True):
    """Sums over rounds that do not depend on the channel's phase, so it may change between rounds.

    Each round enters with the weight w = 1 / (its two noise variances added). `kernels.sums` gives the layout of
    `packed` and `totals`; the properties give plain arrays.

    Attributes:
        scale: [link], what its energies are to be multiplied by; 0 for a link that is left out.
        variance_scale: Below 1 when old rounds have been faded, since their noise then averages
            better than `count` says.
    """

    graph: Graph
    subcarriers: int
    packed: Floats
    totals: Real
    scale: Floats
    noise_span: Real
    variance_scale: float = 1.0

    @classmethod
    def from_links(cls, links: Links) -> Self:
        count, subcarriers = len(links.noise_span), links.h.shape[1]
        packed, totals = lanes(count, tiles_of(subcarriers), kernels.PLANES), np.empty((kernels.TOTALS, count))
        phasor = np.empty(links.phase_shift_rad.shape[1:], dtype=np.complex128)
        phasor[:] = (
            np.exp(1j * (links.phase_shift_rad[1] - links.phase_shift_rad[0])) if some(links.phase_shift_rad) else 1
        )
        inputs = (links.h, links.scale, links.noise, links.rows, links.noise_rows, phasor)
        kernels.add_rounds(*inputs, packed, totals, count=count, work=phasor.size * subcarriers)
        return cls(links.graph, subcarriers, packed, totals, np.ones(count, dtype=np.float32), links.noise_span)

    @property
    def tiles(self) -> int:
        return self.packed.shape[1]

    @property
    def work(self) -> int:
        return len(self.scale) * self.subcarriers

    def plus(self, old: "LinkSums", fade: float, phasor: Complex) -> Self:
        """Adds `fade` times `old`, whose cross sums are first rotated by `phasor` [link]. Neither may be scaled."""
        packed, totals = lanes(*self.packed.shape[:-1]), np.empty_like(self.totals)
        kernels.merge(self.packed, old.packed, fade, phasor, packed, totals, count=len(self.scale), work=self.work)
        return type(self)(self.graph, self.subcarriers, packed, totals, self.scale, self.noise_span)

    def change_since(self, old: "LinkSums") -> Complex:
        """[link], the sum over the band of `cross` times the conjugate of the old."""
        change = np.empty(len(self.scale), dtype=np.complex128)
        kernels.compare(self.packed, old.packed, change, count=len(change), work=self.work)
        return change

    def only(self, links: Mask) -> Self:
        """As if only `links` [link] had been measured."""
        return self if every(links) else replace(self, scale=self.scale * links, totals=self.totals * links)

    def only_at(self, keep: Mask) -> Self:
        """As if only `keep` [link, subcarrier] had been measured."""
        padded = np.zeros((len(keep), self.packed[0, :, 0].size), dtype=bool)
        padded[:, : self.subcarriers] = keep
        return self._repacked(self.packed * padded.reshape(len(keep), -1, 1, self.packed.shape[3]), self.subcarriers)

    def thinned(self, step: int) -> Self:
        """Every `step`-th run of subcarriers, padded with some that were not measured."""
        packed = np.ascontiguousarray(self.packed[:, ::step])
        return self if step == 1 else self._repacked(packed, packed[0, :, 0].size)

    def _repacked(self, packed: Floats, subcarriers: int) -> Self:
        untotalled = replace(self, packed=packed, subcarriers=subcarriers)
        return untotalled.plus(untotalled, 0.0, np.ones(len(packed), dtype=np.complex128))._scaled(self.scale)

    def noisier(self, factor: float) -> Self:
        """As if the noise variance were `factor` times what was stated."""
        return self._scaled(np.full(len(self.scale), 1 / factor, dtype=np.float32), self.scale)

    def _scaled(self, by: Floats, before: Floats | float = 1.0) -> Self:
        totals = self.totals * (by > 0)
        totals[[kernels.ENERGY, kernels.ENERGY + 1, kernels.SCATTER]] *= by
        totals[kernels.SNR : kernels.SNR + 2] = ((self.snr + 1) * by - 1) * (totals[kernels.MEASURED] > 0)
        totals[kernels.TWO_WAY_SNR] = np.maximum(totals[kernels.SNR : kernels.SNR + 2].min(axis=0), 0)
        return replace(self, scale=by * before, totals=totals)

    # Over the band, as [link].

    @cached_property
    def present(self) -> Mask:
        """Whether the link was measured on any subcarrier."""
        return self.measured > 0

    @property
    def measured(self) -> Real:
        """On how many subcarriers the link was measured."""
        return self.totals[kernels.MEASURED]

    @property
    def rounds(self) -> Real:
        """The number of measurements: `count` summed over the band."""
        return self.totals[kernels.ROUNDS]

    @property
    def snr(self) -> Real:
        """[direction, link], signal over noise; about 0, either side, for noise alone."""
        return self.totals[kernels.SNR : kernels.SNR + 2]

    @property
    def two_way_snr(self) -> Real:
        """The SNR of the weaker direction."""
        return self.totals[kernels.TWO_WAY_SNR]

    @property
    def scatter(self) -> Real:
        """The misfit, in noise variances, that no coefficient can remove.

        On each subcarrier it is the smaller eigenvalue of the link's whitened 2 x 2 covariance: `count` - 1 on average.
        """
        return self.totals[kernels.SCATTER]

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any link was measured on only part of the band."""
        return bool(np.count_nonzero(self.measured == self.subcarriers) != np.count_nonzero(self.present))

    # For each subcarrier, in double precision.

    def _plane(self, plane: int) -> Real:
        return self.packed[:, :, plane].reshape(len(self.scale), -1)[:, : self.subcarriers].astype(np.float64)

    @cached_property
    def _b(self) -> Complex:
        return self._plane(kernels.B) + 1j * self._plane(kernels.B + 1)

    @cached_property
    def energy(self) -> Real:
        """[direction, link, subcarrier], the sum of w |y|^2."""
        return np.stack([self._plane(kernels.A) ** 2, power(self._b) + self._plane(kernels.S)]) * self.scale[:, None]

    @cached_property
    def noise(self) -> Real:
        """[direction, link, subcarrier], the sum of w times the noise variance."""
        return (
            np.stack([self._plane(kernels.FORWARD_NOISE), self._plane(kernels.BACKWARD_NOISE)]) * self.present[:, None]
        )

    @cached_property
    def cross(self) -> Complex:
        """[link, subcarrier], the sum of w conj(y_ij) y_ji. Its phase is that of f_i / f_j."""
        return self._plane(kernels.A) * self._b * self.scale[:, None]

    @cached_property
    def count(self) -> Real:
        """[link, subcarrier], the rounds that went in."""
        return self.noise.sum(axis=0)
