"""Soundings packed as links, and the sums over rounds that the estimators work from.

Link l joins antennas i = first[l] < j = second[l]. Its forward direction y_ij is heard at i from j,
and its backward direction y_ji at j from i. With f = t / r, reciprocity says f_i y_ij = f_j y_ji.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from testbed.model.arrays import Complex, Index, Mask, Real, divide, power
from testbed.model.errors import InputError
from testbed.model.soundings import Soundings

# Rounding in single precision is this far below the signal, so no measurement is cleaner.
LEAST_NOISE = 1e-14
_EVERY_LINK = slice(None)


def alike_subcarriers(present: Mask) -> Iterator[tuple[Mask, list[int]]]:
    """Each distinct column [link] of [link, subcarrier], with the subcarriers that have it."""
    patterns: dict[bytes, list[int]] = {}
    for subcarrier, column in enumerate(np.packbits(present, axis=0).T):
        patterns.setdefault(column.tobytes(), []).append(subcarrier)
    return ((present[:, alike[0]], alike) for alike in patterns.values())


@dataclass(frozen=True)
class Graph:
    """Which antennas each link joins."""

    antennas: int
    first: Index
    second: Index

    @classmethod
    def joining(cls, linked: Mask) -> Self:
        """From a symmetric [antenna, antenna]."""
        first, second = np.nonzero(np.triu(linked))
        return cls(len(linked), first, second)

    def total(self, at_first: NDArray[Any], at_second: NDArray[Any]) -> NDArray[Any]:
        """Add what each link [link, ...] gives its two ends into [antenna, ...]."""
        to_first, to_second = self._incidence
        return to_first @ at_first + to_second @ at_second

    @cached_property
    def _incidence(self) -> list[sparse.csc_array]:
        links = len(self.first)
        return [
            sparse.csc_array((np.ones(links), end, np.arange(links + 1)), shape=(self.antennas, links))
            for end in (self.first, self.second)
        ]

    def numbering(self) -> Index:
        """[antenna, antenna], the number of the link between two antennas; -1 if there is none."""
        number = np.full((self.antennas, self.antennas), -1)
        number[self.first, self.second] = number[self.second, self.first] = np.arange(len(self.first))
        return number

    def median(self, values: Real, among: Mask) -> Real:
        """[antenna], the median of `values` [link] over its links in `among` [link]; 0 if it has none."""
        ends, values = np.append(self.first[among], self.second[among]), np.tile(values[among], 2)
        ordered, degree = np.append(values[np.lexsort((values, ends))], 0), np.bincount(ends, minlength=self.antennas)
        start = np.cumsum(degree) - degree
        return np.where(degree > 0, ordered[start + (degree - 1) // 2] + ordered[start + degree // 2], 0) / 2

    def components(self, present: Mask | slice = _EVERY_LINK) -> Index:
        """A label [antenna] shared by the antennas that the links in `present` [link] connect."""
        ends = (self.first[present], self.second[present])
        adjacency = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(self.antennas, self.antennas))
        return connected_components(adjacency, directed=False)[1]

    def matrices(self, diagonal: Real, upper: NDArray[Any]) -> NDArray[Any]:
        """Hermitian [subcarrier, antenna, antenna] from [antenna, subcarrier] and [link, subcarrier]."""
        matrices = np.zeros((upper.shape[1], self.antennas, self.antennas), dtype=upper.dtype)
        matrices[:, self.first, self.second] = upper.T
        matrices[:, self.second, self.first] = upper.T.conj()
        matrices[:, range(self.antennas), range(self.antennas)] = diagonal.T
        return matrices

    def bands(self, subcarriers: int) -> list[slice]:
        """Runs of subcarriers whose `matrices` take no more than about 64 MB."""
        step = max(1, 2**22 // self.antennas**2)
        return [slice(start, start + step) for start in range(0, subcarriers, step)]


@dataclass(frozen=True)
class Links:
    """Both directions of every link, forward first.

    Attributes:
        channel, noise_var: [direction, round, link, subcarrier]; `channel` is 0 where either
            direction was not measured.
        time_s: [direction, round, link], if known.
        noise_span: [link], how many neighbouring subcarriers share one independent noise sample.
        noise_known: False when `noise_var` is a placeholder, the same everywhere.
    """

    graph: Graph
    channel: Complex
    noise_var: Real
    time_s: Real | None
    noise_span: Real
    noise_known: bool = True

    @classmethod
    def from_soundings(cls, soundings: Soundings) -> Self:
        measured = soundings._measured()
        measured &= measured.transpose(0, 2, 1, 3)
        graph = Graph.joining(measured.max(axis=(0, 3)))
        first, second = graph.first, graph.second
        if len(first) == 0:
            raise InputError(
                "No link is measured in both directions in one round, so there is nothing to compare. "
                "Calibration needs h[round, a, b] and h[round, b, a]."
            )

        rounds = np.flatnonzero(measured.any(axis=(1, 2, 3)))[:, None]

        def both_ways(values: NDArray[Any]) -> NDArray[Any]:
            return np.stack([values[rounds, first, second], values[rounds, second, first]])

        measured = both_ways(measured)
        channel = np.where(measured, both_ways(soundings.h), 0).astype(np.complex128)
        noise_var = np.broadcast_to(np.mean(power(channel)), channel.shape)
        if soundings.noise_var is not None:
            given = both_ways(np.broadcast_to(soundings.noise_var, soundings.h.shape))
            noise_var = np.where(measured, given, noise_var)
        time_s = soundings.time_s
        if time_s is not None:
            time_s = time_s if time_s.ndim == 3 else time_s[:, None, None]
            time_s = both_ways(np.broadcast_to(time_s, soundings.h.shape[:3]))
            time_s = np.where(measured.any(axis=3), time_s, np.nan)
        return cls(graph, channel, noise_var, time_s, np.ones(len(first)), soundings.noise_var is not None)

    @property
    def middle_s(self) -> float:
        """The mean of the times; NaN if they are unknown."""
        return np.nan if self.time_s is None else float(np.nanmean(self.time_s))

    @property
    def link_time_s(self) -> Real:
        """[link], the mean over its directions and rounds; 0 if unknown."""
        return np.zeros(len(self.noise_span)) if self.time_s is None else np.nanmean(self.time_s, axis=(0, 1))

    def derotated(self, frequency_offset_hz: float) -> Self:
        """Without a rotation exp(j 2 pi f t) that is common to all links."""
        if self.time_s is None or frequency_offset_hz == 0:
            return self
        elapsed_s = np.nan_to_num(self.time_s - np.nanmin(self.time_s))
        turn = np.exp(-2j * np.pi * frequency_offset_hz * elapsed_s)
        return replace(self, channel=self.channel * turn[..., None])


@dataclass(frozen=True)
class LinkSums:
    """Sums over rounds that do not hold the channel's phase, so the channel may change between rounds.

    Each round enters with the weight w = 1 / (its two noise variances added).

    Attributes:
        energy: [direction, link, subcarrier], the sum of w |y|^2.
        noise: The same shape, the sum of w times the noise variance.
        cross: [link, subcarrier], the sum of w conj(y_ij) y_ji. Its phase is that of f_i / f_j.
        variance_scale: Below 1 when old rounds have been faded, since their noise then averages
            better than `count` says.
    """

    graph: Graph
    energy: Real
    noise: Real
    cross: Complex
    noise_span: Real
    variance_scale: float = 1.0

    @classmethod
    def from_links(cls, links: Links) -> Self:
        energy = power(links.channel)
        noise_var = np.maximum(links.noise_var, LEAST_NOISE * energy.mean())
        weight = divide((energy > 0).all(axis=0), noise_var.sum(axis=0))
        return cls(
            links.graph,
            energy=np.sum(weight * energy, axis=1),
            noise=np.sum(weight * noise_var, axis=1),
            cross=np.sum(weight * links.channel[0].conj() * links.channel[1], axis=0),
            noise_span=links.noise_span,
        )

    @cached_property
    def count(self) -> Real:
        """[link, subcarrier], the rounds that went in."""
        return self.noise.sum(axis=0)

    @property
    def present(self) -> Mask:
        """[link], measured on any subcarrier."""
        return self.count.sum(axis=1) > 0

    @cached_property
    def snr(self) -> Real:
        """[direction, link], signal over noise across the band; about 0, either side, for noise alone."""
        noise = self.noise.sum(axis=2)
        return divide(self.energy.sum(axis=2) - noise, noise)

    @property
    def two_way_snr(self) -> Real:
        """[link], that of the weaker direction."""
        return np.maximum(self.snr.min(axis=0), 0)

    def scatter(self) -> Real:
        """[link, subcarrier], the misfit, in noise variances, that no coefficient can remove.

        It is the smaller eigenvalue of the link's whitened 2 x 2 covariance: `count` - 1 on average.
        """
        forward, backward = divide(self.energy * self.count, self.noise)
        cross = divide(power(self.cross) * self.count**2, self.noise.prod(axis=0))
        return (forward + backward) / 2 - np.sqrt((forward - backward) ** 2 / 4 + cross)

    def only(self, keep: Mask) -> Self:
        """As if only `keep` [link, subcarrier or 1] had been measured."""
        return replace(self, energy=self.energy * keep, noise=self.noise * keep, cross=self.cross * keep)

    def on(self, subcarriers: Mask) -> Self:
        return replace(
            self,
            energy=self.energy[..., subcarriers],
            noise=self.noise[..., subcarriers],
            cross=self.cross[:, subcarriers],
        )

    def noisier(self, factor: Real | float) -> Self:
        """As if the noise variance were `factor` [link, subcarrier] times what was stated."""
        return replace(self, energy=self.energy / factor, cross=self.cross / factor)
