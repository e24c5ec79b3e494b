"""The inner loops of alternating maximum likelihood and total least squares.

`estimators.aml` and `estimators.tls` give the equations. Both kernels refine a range of tiles of f [antenna,
subcarrier] in place. `scale` [link] multiplies each link's energies, and `space` [thread, 3, antenna, part] is scratch.
"""

from typing import Any

from testbed.kernels.backend.compiler import Floats, part
from testbed.kernels.backend.simd import (
    LANES,
    anywhere,
    conj,
    inverse,
    larger,
    load,
    load_complex,
    load_row,
    power,
    root,
    spread,
    store,
    store_row,
    where,
)
from testbed.kernels.backend.thread_pool import Shared
from testbed.kernels.laplacian import Pattern, clear, factor, substitute
from testbed.kernels.likelihood import ROUNDING
from testbed.kernels.sums import BACKWARD_NOISE, FORWARD_NOISE, A, B, S, look_ahead

MOST_ALTERNATIONS = 100
# Stop once the squared step is this small a fraction of the error variance that noise leaves anyway.
AML_SETTLED = 1e-4
_MOST_ITERATIONS = 30


@part
def _add(held: Floats, which: int, antenna: int, value: Any) -> None:
    store(held, (which, antenna), load_complex(held, (which, antenna)) + value)


@Shared
def alternate(
    sums: Floats,
    pattern: Pattern,
    scale: Floats,
    ridges: tuple[float, float],
    f: Any,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Alternate between estimating the channels psi and the coefficients f. `ridges` are the regularisers a and b."""
    antennas, held = len(f), space[thread]
    for tile in range(first, stop):
        for antenna in range(antennas):
            store(held, (0, antenna), load_row(f, (antenna, tile * LANES), 1))
        for _ in range(MOST_ALTERNATIONS):
            for antenna in range(antennas):
                store(held, (1, antenna), spread(0j))
                store(held, (2, antenna), spread(0j))
            for link in range(len(scale)):
                look_ahead(sums, link, tile)
                i, j = pattern.first[link], pattern.second[link]
                f_i, f_j = load_complex(held, (0, i)), load_complex(held, (0, j))
                a, b = load(sums, (link, tile, A)), load_complex(sums, (link, tile, B))
                forward_noise = load(sums, (link, tile, FORWARD_NOISE))
                backward_noise = load(sums, (link, tile, BACKWARD_NOISE))
                count = forward_noise + backward_noise
                p, q = count * inverse(forward_noise), count * inverse(backward_noise)
                over = inverse(p * power(f_j) + q * power(f_i) + ridges[0])
                psi = (conj(f_j) * (p * a) + conj(f_i) * b * q) * over
                other_rounds = load(sums, (link, tile, S)) * q * over
                psi_power = (power(psi) + other_rounds * q * over * power(f_i)) * scale[link]
                _add(held, 1, j, conj(psi) * (p * a * scale[link]))
                _add(held, 1, i, (conj(psi) * b + f_i * other_rounds) * (q * scale[link]))
                _add(held, 2, j, p * psi_power)
                _add(held, 2, i, q * psi_power)
            size = spread(0.0)
            for antenna in range(antennas):
                precision = load(held, (2, antenna))
                stepped = load_complex(held, (1, antenna)) * inverse(precision + ridges[1])
                stepped = where(precision > 0, stepped, load_complex(held, (0, antenna)))
                store(held, (1, antenna), stepped)
                size += power(stepped)
            over_size = inverse(root(size * (1 / antennas)))
            moved = longest = spread(0.0)
            for antenna in range(antennas):
                stepped = load_complex(held, (1, antenna)) * over_size
                step = power(stepped - load_complex(held, (0, antenna)))
                moved, longest = moved + step * load(held, (2, antenna)), larger(step, longest)
                store(held, (0, antenna), stepped)
            if not anywhere((moved > AML_SETTLED * antennas) & (longest > ROUNDING**2)):
                break
        for antenna in range(antennas):
            store_row(f, (antenna, tile * LANES), load_complex(held, (0, antenna)))


@Shared
def least_eigenvector(
    sums: Floats,
    pattern: Pattern,
    scale: Floats,
    reference: int,
    f: Any,
    unsettled: Floats,
    workspaces: Floats,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Find the eigenvector of the smallest eigenvalue, by inverse iteration.

    The links' graph Laplacian approximates the matrix minus that eigenvalue. `unsettled` [1, subcarrier] is set to 1
    where the approximation was too poor to converge.
    """
    shares, held = workspaces[thread, 0], space[thread]
    antennas, steps = len(f), held[1]
    for tile in range(first, stop):
        for antenna in range(antennas):
            store(held, (0, antenna), load_row(f, (antenna, tile * LANES), 1))
        longest = spread(1.0)
        for _ in range(_MOST_ITERATIONS):
            afresh, cost, size = anywhere(longest > 0.01), spread(0.0), spread(0.0)
            if afresh:
                clear(pattern, shares)
            for antenna in range(antennas):
                store(held, (1, antenna), spread(0j))
                store(held, (2, antenna), spread(0j))
            for link in range(len(scale)):
                look_ahead(sums, link, tile)
                i, j = pattern.first[link], pattern.second[link]
                f_j = load_complex(held, (0, j))
                u, v = (
                    load_complex(held, (0, i)) * load(sums, (link, tile, A)),
                    f_j * load_complex(sums, (link, tile, B)),
                )
                rest = power(f_j) * load(sums, (link, tile, S))
                weight = (power(u) + power(v) + rest) * (0.5 * scale[link])
                _add(held, 1, i, conj(u) * (v - u) * scale[link])
                _add(held, 1, j, (conj(v) * (u - v) - rest) * scale[link])
                _add(held, 2, i, weight)
                _add(held, 2, j, weight)
                cost += (power(u - v) + rest) * scale[link]
                if afresh:
                    store(shares, (pattern.slot[i, j],), weight)
            if afresh:
                factor(pattern, reference, shares)
            for antenna in range(antennas):
                linked = where(load(held, (2, antenna)) > 0, power(load_complex(held, (0, antenna))), 0)
                store(held, (2, antenna), linked)
                size += linked
            for antenna in range(antennas):
                _add(held, 1, antenna, cost * inverse(size) * load(held, (2, antenna)))
            substitute(pattern, shares, steps)
            longest = spread(0.0)
            for antenna in range(antennas):
                step = load_complex(steps, (antenna,))
                longest = larger(power(step), longest)
                step = step * inverse(larger(root(power(step)) * 2, 1))
                store(held, (0, antenna), load_complex(held, (0, antenna)) * (1 + step))
            if not anywhere(longest > ROUNDING**2):
                break
        store_row(unsettled, (0, tile * LANES), where(longest < (10 * ROUNDING) ** 2, 0, 1))
        for antenna in range(antennas):
            store_row(f, (antenna, tile * LANES), load_complex(held, (0, antenna)))
