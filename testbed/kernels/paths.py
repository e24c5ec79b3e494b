"""Graph algorithms on the links, and the inner loop of `estimators.averaged_argos`, which gives its equations."""

from typing import Any

from testbed.kernels.backend.compiler import Floats, Ints, kernel
from testbed.kernels.backend.simd import (
    LANES,
    anywhere,
    conj,
    inverse,
    load,
    load_complex,
    power,
    root,
    spread,
    store,
    store_row,
    where,
)
from testbed.kernels.backend.thread_pool import Shared
from testbed.kernels.sums import BACKWARD_NOISE, FORWARD_NOISE, A, B, S, look_ahead

# The planes that hold a link's ratio or an antenna's coefficient: unit phasor, magnitude, 1 / magnitude, precision.
_PHASOR, _SIZE, _OVER_SIZE, _PRECISION, PLANES = 0, 2, 3, 4, 5
# Below the precision WEAK a ratio's phase is almost random, and its weight is multiplied by DROPPED.
WEAK, DROPPED = 1.0, 1e-6


@kernel
def label_components(first: Any, second: Any, present: Any, label: Any) -> None:
    """Label the connected components of the `present` links, by union-find.

    `label` [antenna] starts as each antenna's own index, and ends as the lowest index in its component.
    """
    for link in range(len(first)):
        if present[link]:
            i, j = first[link], second[link]
            while label[i] != label[j]:
                if label[i] < label[j]:
                    i, j = j, i
                above, label[i] = label[i], label[j]
                i = above
    for antenna in range(len(label)):
        label[antenna] = label[label[antenna]]


@kernel
def list_neighbours(first: Any, second: Any, start: Ints, link: Ints, other: Ints) -> None:
    """Fill the adjacency lists of `Graph.neighbours`, each from its end. `start` must begin as zeros."""
    for at in range(len(first)):
        start[first[at]] += 1
        start[second[at]] += 1
    for antenna in range(1, len(start)):
        start[antenna] += start[antenna - 1]
    for own, far in ((second, first), (first, second)):
        for at in range(len(own) - 1, -1, -1):
            start[own[at]] -= 1
            link[start[own[at]]], other[start[own[at]]] = at, far[at]


@kernel
def mark_bridges(start: Ints, link: Ints, other: Ints, present: Any, space: Ints, bridge: Any) -> None:
    """Mark the bridges, the `present` links that lie on no loop, by Tarjan's depth-first search.

    `space` [5, antenna] and `bridge` [link] must begin as zeros.
    """
    # For each antenna: when it was reached, the earliest that a loop leads back to from below it, its next link to
    # try, and the antenna and the link by which it was reached.
    reached, earliest, cursor, parent, entry = space[0], space[1], space[2], space[3], space[4]
    count = 0
    for first in range(len(reached)):
        if reached[first]:
            continue
        own, parent[first], entry[first] = first, -1, -1
        while own >= 0:
            if not reached[own]:
                count += 1
                reached[own], earliest[own], cursor[own] = count, count, start[own]
            at = cursor[own]
            if at == start[own + 1]:
                above = parent[own]
                if above >= 0:
                    bridge[entry[own]] = earliest[own] > reached[above]
                    earliest[above] = min(earliest[above], earliest[own])
                own = above
                continue
            cursor[own] += 1
            if present[link[at]] and link[at] != entry[own]:
                far = other[at]
                if reached[far]:
                    earliest[own] = min(earliest[own], reached[far])
                else:
                    parent[far], entry[far] = own, link[at]
                    own = far


@kernel
def best_connected_first(
    start: Ints, link: Ints, other: Ints, strength: Any, reference: int, order: Ints, tied: Any
) -> None:
    """Fill `order` from the reference on. The next antenna is the one with most `strength` [link] to those before."""
    chosen = reference
    for place in range(len(order)):
        order[place], tied[chosen] = chosen, -1.0
        for at in range(start[chosen], start[chosen + 1]):
            if tied[other[at]] >= 0:
                tied[other[at]] += strength[link[at]]
        for antenna in range(len(order)):
            if tied[antenna] > tied[chosen]:
                chosen = antenna


@Shared
def average(
    sums: Floats,
    scale: Floats,
    neighbours: tuple[Ints, Ints, Ints],
    order: Ints,
    carries: int,
    f: Any,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Compute the averaged Argos estimate for a range of tiles of f [antenna, subcarrier].

    Antenna a has the links link[start[a] : start[a + 1]] to the antennas in `other`. The reference is order[0]. A first
    walk in `order` gives each antenna a value, and `carries` more passes average over all its neighbours. `space`
    [thread, link and then antenna, plane] is scratch.
    """
    start, link, other = neighbours
    ratios, own = space[thread, : len(scale)], space[thread, len(scale) :]
    for tile in range(first, stop):
        for at in range(len(scale)):
            look_ahead(sums, at, tile)
            a, b = load(sums, (at, tile, A)), load_complex(sums, (at, tile, B))
            forward_noise, backward_noise = (
                load(sums, (at, tile, FORWARD_NOISE)),
                load(sums, (at, tile, BACKWARD_NOISE)),
            )
            backward = power(b) + load(sums, (at, tile, S))
            length = root(backward)
            over_both = inverse(a * length)
            spoiled = forward_noise * backward + backward_noise * a * a
            precision = (forward_noise + backward_noise) * a * a * inverse(spoiled) * backward * scale[at]
            # The phasor is shorter than 1 if the link's rounds disagree, which lowers its weight.
            store(ratios, (at, _PHASOR), b * (a * over_both))
            store(ratios, (at, _SIZE), backward * over_both)
            store(ratios, (at, _OVER_SIZE), a * a * over_both)
            store(ratios, (at, _PRECISION), where(precision > WEAK, precision, precision * DROPPED))
        for antenna in order:
            store(own, (antenna, _PHASOR), spread(1 + 0j))
            store(own, (antenna, _SIZE), spread(1.0))
            store(own, (antenna, _OVER_SIZE), spread(1.0))
            store(own, (antenna, _PRECISION), spread(1e18 if antenna == order[0] else 0.0))

        # The walk is repeated while gaps in the band leave an antenna unreached and it still reaches more.
        walking, carried = True, 0
        while walking or carried < carries:
            reached = missed = False
            for place in range(1, len(order) + (not walking)):
                antenna = order[place % len(order)]
                phasor, sizes, over_sizes, weights = spread(0j), spread(0.0), spread(0.0), spread(0.0)
                for at in range(start[antenna], start[antenna + 1]):
                    through, near = link[at], other[at]
                    weight = load(ratios, (through, _PRECISION))
                    if walking:
                        known = load(own, (near, _PRECISION))
                        if not anywhere(known > 0):
                            continue
                        weight = weight * (known * inverse(weight + known))
                    ratio = load_complex(ratios, (through, _PHASOR))
                    size, over_size = load(ratios, (through, _SIZE)), load(ratios, (through, _OVER_SIZE))
                    if near < antenna:
                        ratio, size, over_size = conj(ratio), over_size, size
                    phasor += ratio * load_complex(own, (near, _PHASOR)) * weight
                    sizes += size * load(own, (near, _SIZE)) * weight
                    over_sizes += over_size * load(own, (near, _OVER_SIZE)) * weight
                    weights += weight
                before = load(own, (antenna, _PRECISION))
                phasor = phasor * inverse(weights)
                found = (power(phasor) > 1e-20) & (before < (1e-30 if walking else 1e30))
                size = where(found, root(sizes * inverse(over_sizes)), load(own, (antenna, _SIZE)))
                phasor = where(found, phasor * inverse(root(power(phasor))), load_complex(own, (antenna, _PHASOR)))
                store(own, (antenna, _PHASOR), phasor)
                store(own, (antenna, _SIZE), size)
                store(own, (antenna, _OVER_SIZE), inverse(size))
                if walking:
                    store(own, (antenna, _PRECISION), where(found, weights + 1e-29, before))
                    reached = reached or anywhere(found)
                    missed = missed or anywhere(load(own, (antenna, _PRECISION)) < 1e-30)
            carried += not walking
            walking = walking and reached and missed

        undo = conj(load_complex(own, (order[0], _PHASOR))) * load(own, (order[0], _OVER_SIZE))
        for antenna in order:
            value = load_complex(own, (antenna, _PHASOR)) * load(own, (antenna, _SIZE)) * undo
            store_row(f, (antenna, tile * LANES), value)
