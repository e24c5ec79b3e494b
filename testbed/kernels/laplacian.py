"""Solves with a graph's Laplacian, for sixteen sets of weights at once, in time that follows its sparsity.

Antennas are eliminated one by one, and the links of each are replaced by links between its neighbours. A pivot is
the sum of the weights that are left, so nothing is ever subtracted, and single precision holds for weights of any
range. The reference is held at 0.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from testbed.kernels.lanes import (
    LANES,
    imag,
    inverse,
    join,
    load,
    load_complex,
    load_row,
    real,
    spread,
    store,
    store_row,
)
from testbed.kernels.running import Floats, Ints, kernel, part, tiles_of
from testbed.kernels.team import Shared, scratch

# Stands in for an antenna with no link, and is far below the precision of any link that is used.
PRIOR_PRECISION = 1e-3
# Taken together, such antennas go through the memory of their neighbours' links once and not four times.
_TWINS = 4


class Pattern(NamedTuple):
    """The c-th antenna to go, order[c], is then linked to other[start[c] : start[c + 1]].

    `slot` [antenna, antenna] is a link's place in that list, and on the diagonal the antenna's own after its end.
    """

    first: Ints
    second: Ints
    order: Ints
    start: Ints
    other: Ints
    slot: Ints

    @classmethod
    def of(cls, antennas: int, first: NDArray[Any], second: NDArray[Any]) -> Self:
        ends = first.astype(np.int32), second.astype(np.int32)
        order, start = np.empty(antennas, dtype=np.int32), np.zeros(antennas + 1, dtype=np.int32)
        other, slot = np.empty(antennas**2 // 2, dtype=np.int32), np.zeros((antennas, antennas), dtype=np.int32)
        _eliminate(*ends, order, start, other, slot, np.zeros(antennas, dtype=np.int32))
        return cls(*ends, order, start, other[: start[-1]].copy(), slot)

    def workspaces(self) -> Floats:
        """[thread, 2, slot], for `factor` and for `invert`."""
        return scratch(2, len(self.other) + len(self.order))

    def variance(self, precision: NDArray[Any], reference: int) -> NDArray[np.float64]:
        """[antenna, column], the diagonal of the inverse, for weights [link, column]."""
        weights = np.ascontiguousarray(precision, dtype=np.float32)
        variance = np.empty((len(self.order), weights.shape[1]), dtype=np.float32)
        inputs = (self, weights, reference, variance, self.workspaces())
        _variances(*inputs, count=tiles_of(weights.shape[1]), work=weights.size)
        return variance.astype(np.float64)

    def leverage(self, precision: NDArray[Any], reference: int) -> Floats:
        """[link], the share of its own error that a fit with these weights [link] absorbs."""
        weights, space = precision.astype(np.float32), self.workspaces()[0]
        _leverages(self, weights, reference, np.empty((len(self.order), 1), dtype=np.float32), space[0], space[1])
        return weights

    def solve(self, precision: NDArray[Any], pull: NDArray[Any], reference: int) -> NDArray[np.float64]:
        """[antenna, column], for one set of weights [link] and real right sides [antenna, column]."""
        sides = np.ascontiguousarray(pull, dtype=np.float32).copy()
        space = self.workspaces()[0, 0], scratch(1, len(self.order), 2)[0, 0]
        _solve_columns(self, precision.astype(np.float32), reference, sides, *space)
        return sides.astype(np.float64)


@kernel
def _eliminate(first: Ints, second: Ints, order: Ints, start: Ints, other: Ints, slot: Ints, degree: Ints) -> None:
    """Always the antenna with the fewest links, which keeps the new ones few. Until then `slot` is -1 for a link."""
    antennas = len(order)
    for link in range(len(first)):
        slot[first[link], second[link]] = slot[second[link], first[link]] = -1
        degree[first[link]] += 1
        degree[second[link]] += 1
    for column in range(antennas):
        gone = 0
        for antenna in range(antennas):
            if degree[antenna] < degree[gone]:
                gone = antenna
        order[column], degree[gone], count = gone, 2 * antennas, start[column]
        for antenna in range(antennas):
            if slot[gone, antenna] < 0:
                other[count] = antenna
                slot[gone, antenna] = slot[antenna, gone] = count
                degree[antenna] -= 1
                count += 1
        start[column + 1] = count
        # Slots of 0 and more are those of antennas that have gone, so among these 0 still means no link.
        for one in range(start[column], count):
            for two in range(start[column], count):
                if one != two and slot[other[one], other[two]] == 0:
                    slot[other[one], other[two]] = -1
                    degree[other[one]] += 1
    for antenna in range(antennas):
        slot[antenna, antenna] = start[antennas] + antenna


@kernel
def clear(pattern: Pattern, weights: Floats) -> None:
    """Before each link's weight is stored at its slot."""
    for at in range(len(weights)):
        store(weights, (at,), spread(0.0 if at < len(pattern.other) else PRIOR_PRECISION))


@part
def _share(pattern: Pattern, weights: Floats, column: int, at: Any) -> Any:
    return load(weights, (at,)) * load(weights, (len(pattern.other) + pattern.order[column],))


@part
def _twins(pattern: Pattern, column: int) -> bool:
    """Whether the four antennas that go from `column` on have the same neighbours, as those of one group do."""
    start = pattern.start
    if column < 0 or column + _TWINS >= len(start):
        return False
    first, count = start[column], start[column + 1] - start[column]
    for n in range(1, _TWINS):
        if start[column + n + 1] - start[column + n] != count:
            return False
    for at in range(first, first + (_TWINS - 1) * count):  # noqa: SIM110 (numba compiles no generator)
        if pattern.other[at] != pattern.other[at + count]:
            return False
    return True


@kernel
def factor(pattern: Pattern, reference: int, weights: Floats) -> None:
    """In place: at each antenna one over its pivot, and at each link its weight when its first end went."""
    other, slot, own, column = pattern.other, pattern.slot, len(pattern.other), 0
    while column < len(pattern.order):
        together = _TWINS if _twins(pattern, column) else 1
        first, stop = np.uint32(pattern.start[column]), np.uint32(pattern.start[column + 1])
        count = np.uint32(stop - first)
        for n in range(together):
            gone = pattern.order[column + n]
            ground = pivot = load(weights, (own + gone,))
            for at in range(first, stop):
                pivot += load(weights, (at + n * count,))
            over_pivot = spread(0.0) if gone == reference else inverse(pivot)
            grounded = spread(1.0) if gone == reference else ground * over_pivot
            store(weights, (own + gone,), over_pivot)
            for at in range(first, stop):
                near = own + other[at]
                store(weights, (near,), load(weights, (near,)) + load(weights, (at + n * count,)) * grounded)
        for at in range(first, stop):
            antenna, share = np.uint32(other[at]), _share(pattern, weights, column, at)
            if together == 1:
                for later in range(np.uint32(at + 1), stop):
                    between = slot[antenna, np.uint32(other[later])]
                    store(weights, (between,), load(weights, (between,)) + share * load(weights, (later,)))
                continue
            second, third = (
                _share(pattern, weights, column + 1, at + count),
                _share(pattern, weights, column + 2, at + 2 * count),
            )
            fourth = _share(pattern, weights, column + 3, at + 3 * count)
            for later in range(np.uint32(at + 1), stop):
                between = slot[antenna, np.uint32(other[later])]
                added = (
                    load(weights, (between,))
                    + share * load(weights, (later,))
                    + second * load(weights, (later + count,))
                )
                added += third * load(weights, (later + 2 * count,)) + fourth * load(weights, (later + 3 * count,))
                store(weights, (between,), added)
        column += together


@kernel
def substitute(pattern: Pattern, shares: Floats, x: Floats) -> None:
    """Solves in place for complex x [antenna, part], after `factor`."""
    other, start, own = pattern.other, pattern.start, len(pattern.other)
    for column, gone in enumerate(pattern.order):
        value = load_complex(x, (gone,)) * load(shares, (own + gone,))
        for at in range(np.uint32(start[column]), np.uint32(start[column + 1])):
            store(x, (other[at],), load_complex(x, (other[at],)) + value * load(shares, (at,)))
    for column in range(len(pattern.order) - 1, -1, -1):
        gone = pattern.order[column]
        value = load_complex(x, (gone,))
        for at in range(np.uint32(start[column]), np.uint32(start[column + 1])):
            value += load_complex(x, (other[at],)) * load(shares, (at,))
        store(x, (gone,), value * load(shares, (own + gone,)))


@kernel
def invert(pattern: Pattern, shares: Floats, inverted: Floats, variance: Floats, tile: int) -> None:
    """The inverse's diagonal into a tile of `variance` [antenna, column], from its entries on the pattern alone."""
    other, slot, own, column = pattern.other, pattern.slot, len(pattern.other), len(pattern.order)
    while column > 0:
        together = _TWINS if _twins(pattern, column - _TWINS) else 1
        column -= together
        first, stop = np.uint32(pattern.start[column]), np.uint32(pattern.start[column + 1])
        count = np.uint32(stop - first)
        # Two rows at a time, so that no sum waits for its own last step.
        for at in range(first, stop, 2):
            beside = min(np.uint32(at + 1), np.uint32(stop - 1))
            one, two = np.uint32(other[at]), np.uint32(other[beside])
            # The real parts are the first row's, and the imaginary parts the second's.
            rows = second = third = fourth = spread(0j)
            for through in range(first, stop):
                antenna = np.uint32(other[through])
                known = join(load(inverted, (slot[one, antenna],)), load(inverted, (slot[two, antenna],)))
                rows += known * load(shares, (through,))
                if together > 1:
                    second += known * load(shares, (through + count,))
                    third += known * load(shares, (through + 2 * count,))
                    fourth += known * load(shares, (through + 3 * count,))
            for n in range(together):
                found = (rows, second, third, fourth)[n] * load(shares, (own + pattern.order[column + n],))
                store(inverted, (at + n * count,), real(found))
                store(inverted, (beside + n * count,), imag(found))
        for n in range(together):
            gone, diagonal = pattern.order[column + n], spread(1.0)
            for at in range(first + n * count, stop + n * count):
                diagonal += load(shares, (at,)) * load(inverted, (at,))
            diagonal *= load(shares, (own + gone,))
            store(inverted, (own + gone,), diagonal)
            store_row(variance, (gone, tile * LANES), diagonal)


@Shared
def _variances(
    pattern: Pattern,
    weights: Floats,
    reference: int,
    variance: Floats,
    workspaces: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    shares, inverted = workspaces[thread, 0], workspaces[thread, 1]
    for tile in range(first, stop):
        clear(pattern, shares)
        for link in range(len(weights)):
            store(
                shares,
                (pattern.slot[pattern.first[link], pattern.second[link]],),
                load_row(weights, (link, tile * LANES), 1),
            )
        factor(pattern, reference, shares)
        invert(pattern, shares, inverted, variance, tile)


@kernel
def _leverages(
    pattern: Pattern, weights: Floats, reference: int, own: Floats, shares: Floats, inverted: Floats
) -> None:
    """In place: each weight times the variance of the difference between its link's ends."""
    clear(pattern, shares)
    for link in range(len(weights)):
        store(shares, (pattern.slot[pattern.first[link], pattern.second[link]],), spread(weights[link]))
    factor(pattern, reference, shares)
    invert(pattern, shares, inverted, own, 0)
    for link in range(len(weights)):
        i, j = pattern.first[link], pattern.second[link]
        weights[link] *= own[i, 0] + own[j, 0] - 2 * inverted[pattern.slot[i, j], 0]


@kernel
def _solve_columns(pattern: Pattern, weights: Floats, reference: int, sides: Floats, shares: Floats, x: Floats) -> None:
    clear(pattern, shares)
    for link in range(len(weights)):
        store(shares, (pattern.slot[pattern.first[link], pattern.second[link]],), spread(weights[link]))
    factor(pattern, reference, shares)
    for column in range(0, sides.shape[1], LANES):
        for antenna in range(len(sides)):
            store(x, (antenna,), load_row(sides, (antenna, column), 1) + 0j)
        substitute(pattern, shares, x)
        for antenna in range(len(sides)):
            store_row(sides, (antenna, column), load(x, (antenna,)))
