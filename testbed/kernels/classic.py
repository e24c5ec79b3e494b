"""The inner loops of alternating maximum likelihood and total least squares.

`estimators.aml` and `estimators.tls` give the equations. Both kernels refine a range of tiles of f [antenna,
subcarrier] in place. `scale` [link] multiplies each link's energies, and `space` is scratch:
[thread, 5, antenna, part] for the first kernel, and [thread, 3, antenna, part] for the second.
"""

from typing import Any

from testbed.kernels.backend.compiler import Floats, part
from testbed.kernels.backend.simd import (
    LANES,
    anywhere,
    conj,
    imag,
    inverse,
    join,
    larger,
    load,
    load_complex,
    load_row,
    power,
    real,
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


@part
def _gather(
    sums: Floats, pattern: Pattern, scale: Floats, a: float, tile: int, held: Floats, weights: Floats, afresh: bool
) -> None:
    """Estimate each link's psi, and add up each antenna's terms of the equation for f.

    held[1] gets sum p conj(psi f) (y - psi f). held[2] gets sum p |psi f|^2 as its real part, and as its imaginary part
    the curvature that the regulariser `a` adds in log |f|. If `afresh`, both sets of `weights` get the Laplacian's.
    """
    for antenna in range(held.shape[1]):
        store(held, (1, antenna), spread(0j))
        store(held, (2, antenna), spread(0j))
    for link in range(len(scale)):
        look_ahead(sums, link, tile)
        i, j = pattern.first[link], pattern.second[link]
        f_i, f_j = load_complex(held, (0, i)), load_complex(held, (0, j))
        forward_noise, backward_noise = (
            load(sums, (link, tile, FORWARD_NOISE)),
            load(sums, (link, tile, BACKWARD_NOISE)),
        )
        count = forward_noise + backward_noise
        p, q = count * inverse(forward_noise), count * inverse(backward_noise)
        of_i, of_j = q * power(f_i), p * power(f_j)
        over, forward = inverse(of_i + of_j + a), conj(f_j) * (p * load(sums, (link, tile, A)))
        psi = (forward + conj(f_i) * load_complex(sums, (link, tile, B)) * q) * over
        psi_power = (power(psi) + load(sums, (link, tile, S)) * (q * over) * (of_i * over)) * scale[link]
        # The two ends' terms add up to a |psi|^2. Using that keeps a strong link's rounding out of the slow modes.
        pull, ridge = conj(psi) * (forward * scale[link]) - of_j * psi_power, psi_power * a
        _add(held, 1, j, pull)
        _add(held, 1, i, ridge - pull)
        _add(held, 2, j, join(psi_power, ridge * over * 2) * of_j)
        _add(held, 2, i, join(psi_power, ridge * over * 2) * of_i)
        if afresh:
            weight = psi_power * of_i * (of_j * over)
            store(weights, (0, pattern.slot[i, j]), weight)
            store(weights, (1, pattern.slot[i, j]), weight)


@Shared
def alternate(
    sums: Floats,
    pattern: Pattern,
    scale: Floats,
    ridges: tuple[float, float],
    accelerated: bool,
    reference: int,
    f: Any,
    workspaces: Floats,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Alternate between estimating the channels psi and the coefficients f. `ridges` are the regularisers a and b.

    Up to a common factor, a plain step multiplies each f by 1 + r / w, with the residual r and w = |f|^2 (sum p
    |psi|^2 + b). An accelerated step has L^-1 r in place of r / w. Both stop where r = 0.
    """
    antennas, held, weights = len(f), space[thread], workspaces[thread]
    regularised = ridges[0] > 0 or ridges[1] > 0
    for tile in range(first, stop):
        for antenna in range(antennas):
            store(held, (0, antenna), load_row(f, (antenna, tile * LANES), 1))
        afresh, trust, last = accelerated, spread(1.0 if accelerated else 0.0), spread(1e30)
        for _ in range(MOST_ALTERNATIONS):
            if afresh:
                clear(pattern, weights[0])
                clear(pattern, weights[1])
            _gather(sums, pattern, scale, ridges[0], tile, held, weights, afresh)
            pulls = whole = spread(0.0)
            for antenna in range(antennas):
                prior = where(load(held, (2, antenna)) > 0, power(load_complex(held, (0, antenna))) * ridges[1], 0)
                _add(held, 1, antenna, join(0 - prior, spread(0.0)))
                _add(held, 2, antenna, join(prior, prior * 2))
                pulls, whole = pulls + load(held, (1, antenna)), whole + load(held, (2, antenna))
            common = pulls * inverse(whole) if regularised else spread(0.0)
            for antenna in range(antennas):
                both = load_complex(held, (2, antenna))
                residual = load_complex(held, (1, antenna)) - common * real(both)
                for which in (1, 3, 4):
                    store(held, (which, antenna), residual)
                if afresh:
                    own = pattern.slot[antenna, antenna]
                    store(weights, (1, own), load(weights, (1, own)) + imag(both) + real(both) * 1e-7)
            # The regularisers hold the gains and leave the phases free, so each then has its own matrix.
            if afresh:
                factor(pattern, reference, weights[0])
                if regularised:
                    factor(pattern, -1, weights[1])
            if accelerated:
                substitute(pattern, weights[0], held[3])
                if regularised:
                    substitute(pattern, weights[1], held[4])
            left = spread(0.0)
            for antenna in range(antennas):
                residual = load_complex(held, (1, antenna))
                leap = plain = residual * inverse(load(held, (2, antenna)) * (1 + common))
                if accelerated:
                    leap = join(load(held, (4 if regularised else 3, antenna)), imag(load_complex(held, (3, antenna))))
                left += real(conj(leap) * residual)
                store(held, (1, antenna), plain)
                store(held, (3, antenna), leap)
            # Where the error that is left has grown, the step falls back towards the plain one, which is always safe.
            trust, last = trust * where(left > last, 0.5, 1), left
            size = longest = spread(0.0)
            for antenna in range(antennas):
                leap = load_complex(held, (3, antenna))
                step = leap * inverse(larger(root(power(leap)) * 2, 1)) * trust
                step = step + load_complex(held, (1, antenna)) * (1 - trust)
                stepped = load_complex(held, (0, antenna)) * (1 + step)
                store(held, (0, antenna), stepped)
                size, longest = size + power(stepped), larger(power(step), longest)
            over_size = inverse(root(size * (1 / antennas)))
            for antenna in range(antennas):
                store(held, (0, antenna), load_complex(held, (0, antenna)) * over_size)
            if not anywhere((left > AML_SETTLED * antennas) & (longest > ROUNDING**2)):
                break
            afresh = accelerated and anywhere(longest > 0.01)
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
