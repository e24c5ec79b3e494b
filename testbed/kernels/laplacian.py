"""A sparse solver for the weighted graph Laplacian L of the links, for sixteen sets of weights at once.

With each link's precision as its weight, L is the information matrix of log f, and diag(L^-1) is the variance of log f.
The reference antenna is held at 0.

L is also the nodal admittance matrix of a resistor network, grounded at the reference. Antennas are eliminated one by
one with the star-mesh transform, which replaces an antenna's links by links between its neighbours. A pivot is the sum
of the remaining weights, so nothing is ever subtracted, and single precision holds for weights of any range.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from testbed.kernels.backend.compiler import Floats, Ints, kernel, part, tiles_of
from testbed.kernels.backend.simd import (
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
from testbed.kernels.backend.thread_pool import Shared, scratch

# Added to the diagonal, so that an antenna with no link is not singular. It is far below any usable link's precision.
PRIOR_PRECISION = 1e-3
# Antennas with the same neighbours are eliminated in blocks of this many, with one pass over those neighbours' links.
_BLOCK = 4


class Pattern(NamedTuple):
    """The elimination order and sparsity pattern of a graph's Laplacian (its symbolic factorisation).

    Attributes:
        first, second: [link], the antennas at the ends of each link.
        order, start, other: The c-th antenna eliminated, order[c], is then linked to other[start[c] : start[c + 1]].
        slot: [antenna, antenna], each link's index in `other`. The diagonal has the antennas' own slots, which follow.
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
        """Return scratch memory [thread, 2, slot], for `factor` and for `invert`."""
        return scratch(2, len(self.other) + len(self.order))

    def variance(self, precision: NDArray[Any], reference: int) -> NDArray[np.float64]:
        """Return the variance diag(L^-1) as [antenna, column], for weights [link, column]."""
        weights = np.ascontiguousarray(precision, dtype=np.float32)
        variance = np.empty((len(self.order), weights.shape[1]), dtype=np.float32)
        inputs = (self, weights, reference, variance, self.workspaces())
        _variances(*inputs, count=tiles_of(weights.shape[1]), work=weights.size)
        return variance.astype(np.float64)

    def leverage(self, precision: NDArray[Any], reference: int) -> Floats:
        """Return each link's leverage: the fraction of its own error that a fit with these weights [link] absorbs.

        leverage = weight (C_ii + C_jj - 2 C_ij),    C = L^-1
        """
        weights, space = precision.astype(np.float32), self.workspaces()[0]
        _leverages(self, weights, reference, np.empty((len(self.order), 1), dtype=np.float32), space[0], space[1])
        return weights

    def solve(self, precision: NDArray[Any], pull: NDArray[Any], reference: int) -> NDArray[np.float64]:
        """Return L^-1 pull, for one set of weights [link] and real right-hand sides `pull` [antenna, column]."""
        sides = np.ascontiguousarray(pull, dtype=np.float32).copy()
        space = self.workspaces()[0, 0], scratch(1, len(self.order), 2)[0, 0]
        _solve_columns(self, precision.astype(np.float32), reference, sides, *space)
        return sides.astype(np.float64)


@part
def _were_joined(start: Ints, other: Ints, slots_before: Ints, column: int) -> bool:
    """Return whether all of a column's antennas were in the previous column, and so are already linked together."""
    for at in range(start[column], start[column + 1]):
        place = slots_before[other[at]]
        if not (start[column - 1] <= place < start[column] and other[place] == other[at]):
            return False
    return True


@kernel
def _eliminate(first: Ints, second: Ints, order: Ints, start: Ints, other: Ints, slot: Ints, degree: Ints) -> None:
    """Fill a `Pattern` in minimum-degree order, which keeps the fill-in small. A link has slot -1 until placed."""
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
        if column and _were_joined(start, other, slot[order[column - 1]], column):
            continue
        # Only links to eliminated antennas have been given slots, so among the remaining ones 0 still means no link.
        for one in range(start[column], count):
            for two in range(start[column], count):
                if one != two and slot[other[one], other[two]] == 0:
                    slot[other[one], other[two]] = -1
                    degree[other[one]] += 1
    for antenna in range(antennas):
        slot[antenna, antenna] = start[antennas] + antenna


@kernel
def clear(pattern: Pattern, weights: Floats) -> None:
    """Reset `weights` [slot] to a graph with no links. The caller then stores each link's weight at its slot."""
    for at in range(len(weights)):
        store(weights, (at,), spread(0.0 if at < len(pattern.other) else PRIOR_PRECISION))


@part
def _share(pattern: Pattern, weights: Floats, column: int, at: Any) -> Any:
    return load(weights, (at,)) * load(weights, (len(pattern.other) + pattern.order[column],))


@part
def _is_block(pattern: Pattern, column: int) -> bool:
    """Return whether the four antennas eliminated from `column` on have the same neighbours, apart from each other.

    The common neighbours are the tail of each one's list. Its head has either none of the other three, as within a
    group, or all of them that are eliminated later.
    """
    start, other = pattern.start, pattern.other
    if column < 0 or column + _BLOCK >= len(start):
        return False
    stop = start[column + _BLOCK]
    count = stop - start[column + _BLOCK - 1]
    for own in range(column, column + _BLOCK - 1):
        head = start[own + 1] - start[own] - count
        if head != 0 and head != column + _BLOCK - 1 - own:
            return False
        for n in range(head):
            if other[start[own] + n] != pattern.order[own + 1 + n]:
                return False
        for n in range(1, count + 1):
            if other[start[own + 1] - n] != other[stop - n]:
                return False
    return True


@part
def _tails(pattern: Pattern, column: int, together: int) -> Any:
    """Return the start and stop of the first column's tail, and the offsets from it to a block's other three tails."""
    start, last = pattern.start, column + together
    stop = start[column + 1]
    first = stop - (start[last] - start[last - 1])
    further = (start[min(column + 2, last)] - stop, start[min(column + 3, last)] - stop, start[last] - stop)
    return np.uint32(first), np.uint32(stop), (np.uint32(further[0]), np.uint32(further[1]), np.uint32(further[2]))


@kernel
def factor(pattern: Pattern, reference: int, weights: Floats) -> None:
    """Factorise L in place.

    An antenna's slot gets 1 / its pivot, and a link's slot its weight at the time that its first end was eliminated.
    """
    other, slot, own, column = pattern.other, pattern.slot, len(pattern.other), 0
    while column < len(pattern.order):
        together = _BLOCK if _is_block(pattern, column) else 1
        first, stop, (two, three, four) = _tails(pattern, column, together)
        for one in range(column, column + together):
            gone, begin, end = pattern.order[one], np.uint32(pattern.start[one]), np.uint32(pattern.start[one + 1])
            ground = pivot = load(weights, (own + gone,))
            for at in range(begin, end):
                pivot += load(weights, (at,))
            over_pivot = spread(0.0) if gone == reference else inverse(pivot)
            grounded = spread(1.0) if gone == reference else ground * over_pivot
            store(weights, (own + gone,), over_pivot)
            for at in range(begin, end):
                near = own + other[at]
                store(weights, (near,), load(weights, (near,)) + load(weights, (at,)) * grounded)
            for at in range(begin, end if together == 1 else np.uint32(end - (stop - first))):
                antenna, share = np.uint32(other[at]), load(weights, (at,)) * over_pivot
                for later in range(np.uint32(at + 1), end):
                    between = slot[antenna, np.uint32(other[later])]
                    store(weights, (between,), load(weights, (between,)) + share * load(weights, (later,)))
        for at in range(first, stop if together > 1 else first):
            antenna, share = np.uint32(other[at]), _share(pattern, weights, column, at)
            second = _share(pattern, weights, column + 1, at + two)
            third = _share(pattern, weights, column + 2, at + three)
            fourth = _share(pattern, weights, column + 3, at + four)
            for later in range(np.uint32(at + 1), stop):
                between = slot[antenna, np.uint32(other[later])]
                added = load(weights, (between,)) + share * load(weights, (later,))
                added += second * load(weights, (later + two,))
                added += third * load(weights, (later + three,)) + fourth * load(weights, (later + four,))
                store(weights, (between,), added)
        column += together


@kernel
def substitute(pattern: Pattern, shares: Floats, x: Floats) -> None:
    """Replace the complex x [antenna, part] by L^-1 x, by forward and back substitution. `shares` is from `factor`."""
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


@part
def _finish_column(pattern: Pattern, shares: Floats, inverted: Floats, column: int, tail: int) -> Any:
    """Complete one column of L^-1 by adding its head's terms to its tail's. Return the diagonal entry."""
    other, slot, own = pattern.other, pattern.slot, len(pattern.other) + pattern.order[column]
    begin, end = np.uint32(pattern.start[column]), np.uint32(pattern.start[column + 1])
    over_pivot, middle = load(shares, (own,)), np.uint32(end - tail)
    for head in range(begin, middle):
        antenna, share, entry = np.uint32(other[head]), load(shares, (head,)) * over_pivot, spread(0.0)
        for at in range(begin, end):
            known = load(inverted, (slot[antenna, np.uint32(other[at])],))
            entry += known * load(shares, (at,))
            if at >= middle:
                store(inverted, (at,), load(inverted, (at,)) + known * share)
        store(inverted, (head,), entry * over_pivot)
    diagonal = spread(1.0)
    for at in range(begin, end):
        diagonal += load(shares, (at,)) * load(inverted, (at,))
    store(inverted, (own,), diagonal * over_pivot)
    return diagonal * over_pivot


@kernel
def invert(pattern: Pattern, shares: Floats, inverted: Floats, variance: Floats, tile: int) -> None:
    """Write diag(L^-1) to one tile of `variance` [antenna, column]. `shares` is from `factor`.

    This is selected inversion: only the entries of L^-1 on the sparsity pattern are computed, into `inverted` [slot].
    """
    other, slot, own, column = pattern.other, pattern.slot, len(pattern.other), len(pattern.order)
    while column > 0:
        together = _BLOCK if _is_block(pattern, column - _BLOCK) else 1
        column -= together
        first, stop, further = _tails(pattern, column, together)
        # Two rows at a time, so that independent sums hide the latency of each addition.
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
                    second += known * load(shares, (through + further[0],))
                    third += known * load(shares, (through + further[1],))
                    fourth += known * load(shares, (through + further[2],))
            for n in range(together):
                found = (rows, second, third, fourth)[n] * load(shares, (own + pattern.order[column + n],))
                on = pattern.start[column + n + 1] - stop
                store(inverted, (at + on,), real(found))
                store(inverted, (beside + on,), imag(found))
        for last in range(column + together - 1, column - 1, -1):
            diagonal = _finish_column(pattern, shares, inverted, last, stop - first)
            store_row(variance, (pattern.order[last], tile * LANES), diagonal)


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
    """Multiply each weight, in place, by the variance of the difference between its link's ends."""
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
