"""The graph whose nodes are antennas and whose edges are links. Link l joins antennas first[l] < second[l]."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from testbed.core.arrays import Index, Mask, Real, every, some
from testbed.kernels.backend.compiler import Ints
from testbed.kernels.laplacian import Pattern
from testbed.kernels.paths import label_components, list_neighbours, mark_bridges


def alike_subcarriers(present: Mask) -> Iterator[tuple[Mask, list[int]]]:
    """Group the subcarriers of `present` [link, subcarrier] by their links. Yields each mask and its subcarriers."""
    patterns: dict[bytes, list[int]] = {}
    for subcarrier, column in enumerate(np.packbits(present, axis=0).T):
        patterns.setdefault(column.tobytes(), []).append(subcarrier)
    return ((present[:, alike[0]], alike) for alike in patterns.values())


@dataclass(frozen=True)
class Graph:
    antennas: int
    first: Index
    second: Index

    @classmethod
    def joining(cls, linked: Mask) -> Self:
        """The graph of the symmetric adjacency matrix `linked` [antenna, antenna]."""
        first, second = np.divmod(np.flatnonzero(np.triu(linked)), len(linked))
        return cls(len(linked), first, second)

    def total(self, at_first: NDArray[Any], at_second: NDArray[Any]) -> NDArray[Any]:
        """[antenna, ...], the sum over each antenna's links of the value [link, ...] given for that end of the link."""
        if at_first.ndim == 1 and at_first.dtype.kind != "c":
            return np.bincount(self.first, at_first, self.antennas) + np.bincount(self.second, at_second, self.antennas)
        to_first, to_second = self._incidence
        return to_first @ at_first + to_second @ at_second

    @cached_property
    def _incidence(self) -> list[sparse.csc_array]:
        links = len(self.first)
        return [
            sparse.csc_array((np.ones(links), end, np.arange(links + 1)), shape=(self.antennas, links))
            for end in (self.first, self.second)
        ]

    @cached_property
    def is_connected(self) -> bool:
        return not some(self.components())

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of the graph's Laplacian, for solving with it."""
        return Pattern.of(self.antennas, self.first, self.second)

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints, Ints]:
        """The adjacency lists `start`, `link` and `other`.

        With s = start[a] : start[a + 1], antenna a has the links link[s], which lead to the antennas other[s].
        """
        start, lists = np.zeros(self.antennas + 1, dtype=np.int32), np.empty((2, 2 * len(self.first)), dtype=np.int32)
        list_neighbours(self.first, self.second, start, lists[0], lists[1])
        return start, lists[0], lists[1]

    def degree(self, among: Mask) -> Real:
        """[antenna], how many of its links are in `among` [link]. The result may be cached, so do not modify it."""
        return self._degree if every(among) else self.total(among, among)

    @cached_property
    def _degree(self) -> Real:
        start = self.neighbours[0]
        return np.subtract(start[1:], start[:-1], dtype=np.float64)

    def numbering(self) -> Index:
        """[antenna, antenna], the number of the link between two antennas; -1 if there is none."""
        number = np.full((self.antennas, self.antennas), -1)
        number[self.first, self.second] = number[self.second, self.first] = np.arange(len(self.first))
        return number

    def median(self, values: Real, among: Mask) -> Real:
        return self.quantile(values, among, 0.5)

    def quantile(self, values: Real, among: Mask, share: float) -> Real:
        """[antenna], the quantile `share` of `values` [link] over its links in `among` [link]; 0 if it has none."""
        ends, values = np.append(self.first[among], self.second[among]), np.tile(values[among], 2)
        ordered, degree = np.append(values[np.lexsort((values, ends))], 0), np.bincount(ends, minlength=self.antennas)
        place = np.cumsum(degree) - degree + share * np.maximum(degree - 1, 0)
        return np.where(degree > 0, ordered[np.floor(place).astype(int)] + ordered[np.ceil(place).astype(int)], 0) / 2

    def components(self, present: Mask | None = None) -> Index:
        """[antenna], the lowest antenna index in its connected component, using only the links in `present` [link]."""
        label = np.arange(self.antennas)
        label_components(self.first, self.second, np.ones(len(self.first), bool) if present is None else present, label)
        return label

    def bridges(self, present: Mask) -> Mask:
        """[link], the links in `present` [link] that lie on no loop of them."""
        bridge = np.zeros(len(self.first), dtype=bool)
        mark_bridges(*self.neighbours, present, np.zeros((5, self.antennas), dtype=np.int32), bridge)
        return bridge

    def matrices(self, diagonal: Real, upper: NDArray[Any]) -> NDArray[Any]:
        """Hermitian [subcarrier, antenna, antenna] from [antenna, subcarrier] and [link, subcarrier]."""
        matrices = np.zeros((upper.shape[1], self.antennas, self.antennas), dtype=upper.dtype)
        matrices[:, self.first, self.second] = upper.T
        matrices[:, self.second, self.first] = upper.T.conj()
        matrices[:, range(self.antennas), range(self.antennas)] = diagonal.T
        return matrices

    def bands(self, subcarriers: int) -> list[slice]:
        """Slices of subcarriers, each small enough that its `matrices` take no more than about 64 MB."""
        step = max(1, 2**22 // self.antennas**2)
        return [slice(start, start + step) for start in range(0, subcarriers, step)]
