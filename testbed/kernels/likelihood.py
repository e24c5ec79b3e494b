"""The inner loops of the maximum-likelihood estimator. `estimators.ml` gives its cost function.

Coefficients f are complex64 [antenna, subcarrier]. On one subcarrier, with sums over a link's rounds:

    difference = sum |f_i y_ij - f_j y_ji|^2 / noise,    noise = |f_i|^2 noise_ij + |f_j|^2 noise_ji
    strength   = sum (|f_i y_ij|^2 + |f_j y_ji|^2) / (2 noise)
    precision  = weights[PRECISION] strength / (1 + weights[JITTER] strength)

A link's pull is its term of the cost's negative gradient in log f_i, and minus that in log f_j. With L the graph
Laplacian of the precisions, the Gauss-Newton step is L^-1 pull, and var(log f) = diag(L^-1). With `shed`, an outlier's
weight is divided by its `difference` instead of by 1 + jitter strength.
"""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import Floats, kernel, part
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
    total,
    where,
)
from testbed.kernels.backend.thread_pool import Shared
from testbed.kernels.laplacian import Pattern, clear, factor, invert, substitute
from testbed.kernels.sums import BACKWARD_NOISE, FORWARD_NOISE, A, B, S, look_ahead

# The columns of `weights` [link, 4]: factors on a link's energies, pull and precision, and its jitter, which is the
# variance of its log ratio beyond the noise.
SCALE, PULL, PRECISION, JITTER = range(4)
# What `measure` gives for each link, as in `Misfit`. `BY_NOISE` is its `precision`.
DIFFERENCE, STRENGTH, RESIDUAL, BY_NOISE, WEIGHT, OUTLYING, MEASURES = range(7)
# Stop once the squared step is this small a fraction of the error variance from noise, or the step is mere rounding.
SETTLED, ROUNDING = 1e-3, 2e-6
# The limit on a step in log f, since far from the optimum the cost is not quadratic.
LONGEST_STEP = 0.7
# The outlier threshold, in noise variances. Noise alone exceeds it about once in a million.
OUTLIER = 14.0
# After a step shorter than this, the last factorisation of L is reused.
_SAME_SLOPES = 0.15


@kernel
def weigh(snr: Any, scale: Floats, variance_scale: float, weights: Floats) -> None:
    """Fill in `weights`, which holds only the jitter on entry. Weak links count less, as noise multiplies with noise:

        weights[PULL]      = snr / (snr + 1/2) / variance_scale
        weights[PRECISION] = weights[PULL] snr / (snr + 1)

    The jitter is divided by `variance_scale` too.
    """
    for link in range(len(snr)):
        worth = snr[link] / (snr[link] + 0.5) / variance_scale
        weights[link, SCALE], weights[link, JITTER] = scale[link], weights[link, JITTER] / variance_scale
        weights[link, PULL], weights[link, PRECISION] = worth, worth * snr[link] / (snr[link] + 1)


@part
def _terms(sums: Floats, link: int, tile: int, f_i: Any, f_j: Any, scale: float, jitter: float) -> Any:
    """Return one tile's difference, strength and pull, 1 + jitter strength, and the outlier threshold."""
    forward_noise, backward_noise = load(sums, (link, tile, FORWARD_NOISE)), load(sums, (link, tile, BACKWARD_NOISE))
    u, v = f_i * load(sums, (link, tile, A)), f_j * load_complex(sums, (link, tile, B))
    size_j = power(f_j)
    gap, rest = u - v, size_j * load(sums, (link, tile, S))
    noise_i, noise_j = power(f_i) * forward_noise, size_j * backward_noise
    over_noise, count = inverse(noise_i + noise_j), forward_noise + backward_noise
    unit, difference = count * over_noise * scale, power(gap) + rest
    along = conj(u + v) * gap
    pull = join(rest - real(along) - difference * over_noise * (noise_j - noise_i), 0 - imag(along)) * (unit * 0.5)
    strength = (power(u) + power(v) + rest) * (unit * 0.5)
    inflation = 1 + strength * jitter
    return difference * unit, strength, pull, inflation, inflation * (OUTLIER + 2 * larger(count - 1, 0))


@part
def _robust_weight(difference: Any, inflation: Any, allowed: Any, shed: bool) -> Any:
    """Return the factor by which jitter, or with `shed` an outlying difference, lowers a link's weight."""
    return inverse(where(difference > allowed, difference, inflation) if shed else inflation)


@Shared
def descend(
    sums: Floats,
    pattern: Pattern,
    weights: Floats,
    shed: bool,
    reference: int,
    most_steps: int,
    f: Any,
    variance: Floats,
    decrement: Floats,
    workspaces: Floats,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Take Gauss-Newton steps on a range of tiles of `f`, in place.

    `variance` [antenna, subcarrier] gets var(log f), and `decrement` [1, subcarrier] the fall in cost that the last
    step predicted. `space` [thread, 3, antenna, part] is scratch for f, its gradient and its step.
    """
    shares, inverted, held = workspaces[thread, 0], workspaces[thread, 1], space[thread]
    antennas, steps = len(f), held[2]
    plain = not shed
    for link in range(len(weights)):
        plain = plain and weights[link, JITTER] == 0
    for tile in range(first, stop):
        for antenna in range(antennas):
            store(held, (0, antenna), load_row(f, (antenna, tile * LANES), 1))
        afresh = True
        for _ in range(most_steps):
            if afresh:
                clear(pattern, shares)
            for antenna in range(antennas):
                store(held, (1, antenna), spread(0j))
            for link in range(len(weights)):
                look_ahead(sums, link, tile)
                if weights[link, PULL] == 0:
                    continue
                i, j = pattern.first[link], pattern.second[link]
                f_i, f_j = load_complex(held, (0, i)), load_complex(held, (0, j))
                difference, strength, pull, inflation, allowed = _terms(
                    sums, link, tile, f_i, f_j, weights[link, SCALE], weights[link, JITTER]
                )
                robust = spread(1.0) if plain else _robust_weight(difference, inflation, allowed, shed)
                pull = pull * (robust * weights[link, PULL])
                store(held, (1, i), load_complex(held, (1, i)) + pull)
                store(held, (1, j), load_complex(held, (1, j)) - pull)
                if afresh:
                    store(shares, (pattern.slot[i, j],), strength * robust * weights[link, PRECISION])
            if afresh:
                factor(pattern, reference, shares)
            for antenna in range(antennas):
                store(steps, (antenna,), load_complex(held, (1, antenna)))
            substitute(pattern, shares, steps)
            gain = longest = spread(0.0)
            for antenna in range(antennas):
                step = load_complex(steps, (antenna,))
                gain += real(conj(step) * load_complex(held, (1, antenna)))
                longest = larger(power(step), longest)
                half = step * (0.5 * inverse(larger(root(power(step)) * (1 / LONGEST_STEP), 1)))
                # exp(step), to second order.
                phasor = (1 + half) * conj(1 - half) * inverse(power(1 - half))
                store(held, (0, antenna), load_complex(held, (0, antenna)) * phasor)
            store_row(decrement, (0, tile * LANES), gain)
            # Convergence is quadratic: a step with a fresh factorisation leaves an error of about its length squared.
            left = gain * where(longest < 0.01, longest, 1) if afresh else gain
            if not anywhere((left > SETTLED * antennas) & (longest > ROUNDING**2)):
                break
            afresh = not plain or anywhere(longest > _SAME_SLOPES**2)
        for antenna in range(antennas):
            store_row(f, (antenna, tile * LANES), load_complex(held, (0, antenna)))
        invert(pattern, shares, inverted, variance, tile)


@Shared
def measure(
    sums: Floats,
    pattern: Pattern,
    weights: Floats,
    shed: bool,
    f: Any,
    found: Any,
    pulled: Any,
    _thread: int,
    first: int,
    stop: int,
) -> None:
    """Sum the fit's statistics over the band for a range of links, into `found` [measure, link] and `pulled` [link].

    `OUTLYING` sums the amounts by which differences exceed the outlier threshold, each times `_robust_weight`.
    """
    for link in range(first, stop):
        differences = strengths = weighted = outlying = spread(0.0)
        pulls = spread(0j)
        for tile in range(sums.shape[1]):
            f_i = load_row(f, (pattern.first[link], tile * LANES), 1)
            f_j = load_row(f, (pattern.second[link], tile * LANES), 1)
            difference, strength, pull, inflation, allowed = _terms(
                sums, link, tile, f_i, f_j, weights[link, SCALE], weights[link, JITTER]
            )
            robust = (
                _robust_weight(difference, inflation, allowed, shed) if shed or weights[link, JITTER] else spread(1.0)
            )
            differences += difference
            strengths += strength
            pulls += pull
            weighted += strength * robust
            outlying += larger(difference - allowed, 0) * robust
        apart, size, worth = np.float64(total(differences)), np.float64(total(strengths)), weights[link, PRECISION]
        found[DIFFERENCE, link], found[STRENGTH, link] = apart, size
        found[RESIDUAL, link], found[OUTLYING, link] = 0 if size == 0 else apart / size, total(outlying)
        found[BY_NOISE, link], found[WEIGHT, link] = size * worth, np.float64(total(weighted)) * worth
        pulled[link] = complex(total(real(pulls)), total(imag(pulls))) * np.float64(weights[link, PULL])


@kernel
def slopes(
    sums: Floats, pattern: Pattern, weights: Floats, shed: bool, f: Any, gradient: Any, precision: Floats
) -> None:
    """Add the links' pulls to `gradient` [antenna, subcarrier], and fill `precision` [link, subcarrier]."""
    for link in range(len(weights)):
        i, j = pattern.first[link], pattern.second[link]
        for tile in range(sums.shape[1]):
            at = tile * LANES
            difference, strength, pull, inflation, allowed = _terms(
                sums,
                link,
                tile,
                load_row(f, (i, at), 1),
                load_row(f, (j, at), 1),
                weights[link, SCALE],
                weights[link, JITTER],
            )
            robust = _robust_weight(difference, inflation, allowed, shed)
            pull = pull * (robust * weights[link, PULL])
            store_row(gradient, (i, at), load_row(gradient, (i, at), 1) + pull)
            store_row(gradient, (j, at), load_row(gradient, (j, at), 1) - pull)
            store_row(precision, (link, at), strength * robust * weights[link, PRECISION])
