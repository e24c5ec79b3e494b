"""The inner loops of `estimators.ml`, which gives the equations.

Coefficients are complex64 [antenna, subcarrier]. Each link has a row of `weights`: what its energies are multiplied
by, what its pull is, what its precision is, and its jitter.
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

SCALE, PULL, PRECISION, JITTER = range(4)
# What `measure` gives for each link, as in `Misfit`. `BY_NOISE` is its `precision`.
DIFFERENCE, STRENGTH, RESIDUAL, BY_NOISE, WEIGHT, OUTLYING, MEASURES = range(7)
# Stop once a step is this small a part of the error that the noise leaves anyway, or is mere rounding.
SETTLED, ROUNDING = 1e-3, 2e-6
# Far from the optimum the cost is not quadratic.
LONGEST_STEP = 0.7
# Noise alone passes this many variances about once in a million.
OUTLIER = 14.0
# After a shorter step than this, the last factorisation still serves.
_SAME_SLOPES = 0.15


@kernel
def weigh(snr: Any, scale: Floats, variance_scale: float, weights: Floats) -> None:
    """Completes `weights`, which holds only the jitter."""
    for link in range(len(snr)):
        worth = snr[link] / (snr[link] + 0.5) / variance_scale
        weights[link, SCALE], weights[link, JITTER] = scale[link], weights[link, JITTER] / variance_scale
        weights[link, PULL], weights[link, PRECISION] = worth, worth * snr[link] / (snr[link] + 1)


@part
def _terms(sums: Floats, link: int, tile: int, f_i: Any, f_j: Any, scale: float, jitter: float) -> Any:
    """Difference, strength and pull in noise variances; the noise with jitter, and the difference it allows."""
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
    noisier = 1 + strength * jitter
    return difference * unit, strength, pull, noisier, noisier * (OUTLIER + 2 * larger(count - 1, 0))


@part
def _trust(difference: Any, noisier: Any, allowed: Any, shed: bool) -> Any:
    return inverse(where(difference > allowed, difference, noisier) if shed else noisier)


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
    asked: Floats,
    workspaces: Floats,
    space: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Gauss-Newton steps on a range of tiles of `f`, in place.

    `variance` gets that of log f, and `asked` [1, subcarrier] the cost that the last step was to remove. `space` is
    [thread, 3, antenna, part], for f, its gradient and its step.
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
                difference, strength, pull, noisier, allowed = _terms(
                    sums, link, tile, f_i, f_j, weights[link, SCALE], weights[link, JITTER]
                )
                trust = spread(1.0) if plain else _trust(difference, noisier, allowed, shed)
                pull = pull * (trust * weights[link, PULL])
                store(held, (1, i), load_complex(held, (1, i)) + pull)
                store(held, (1, j), load_complex(held, (1, j)) - pull)
                if afresh:
                    store(shares, (pattern.slot[i, j],), strength * trust * weights[link, PRECISION])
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
            store_row(asked, (0, tile * LANES), gain)
            # A step with fresh slopes leaves about its own length of itself undone.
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
    """Each of a range of links summed over the band, into `found` [measure, link] and `pulled` [link].

    `OUTLYING` is how far differences go beyond what noise and jitter allow, in those variances.
    """
    for link in range(first, stop):
        differences = strengths = weighted = outlying = spread(0.0)
        pulls = spread(0j)
        for tile in range(sums.shape[1]):
            f_i = load_row(f, (pattern.first[link], tile * LANES), 1)
            f_j = load_row(f, (pattern.second[link], tile * LANES), 1)
            difference, strength, pull, noisier, allowed = _terms(
                sums, link, tile, f_i, f_j, weights[link, SCALE], weights[link, JITTER]
            )
            trust = _trust(difference, noisier, allowed, shed) if shed or weights[link, JITTER] else spread(1.0)
            differences += difference
            strengths += strength
            pulls += pull
            weighted += strength * trust
            outlying += larger(difference - allowed, 0) * trust
        apart, size, worth = np.float64(total(differences)), np.float64(total(strengths)), weights[link, PRECISION]
        found[DIFFERENCE, link], found[STRENGTH, link] = apart, size
        found[RESIDUAL, link], found[OUTLYING, link] = 0 if size == 0 else apart / size, total(outlying)
        found[BY_NOISE, link], found[WEIGHT, link] = size * worth, np.float64(total(weighted)) * worth
        pulled[link] = complex(total(real(pulls)), total(imag(pulls))) * np.float64(weights[link, PULL])


@kernel
def slopes(
    sums: Floats, pattern: Pattern, weights: Floats, shed: bool, f: Any, gradient: Any, precision: Floats
) -> None:
    """Adds the links' pulls to `gradient` [antenna, subcarrier], and fills `precision` [link, subcarrier]."""
    for link in range(len(weights)):
        i, j = pattern.first[link], pattern.second[link]
        for tile in range(sums.shape[1]):
            at = tile * LANES
            difference, strength, pull, noisier, allowed = _terms(
                sums,
                link,
                tile,
                load_row(f, (i, at), 1),
                load_row(f, (j, at), 1),
                weights[link, SCALE],
                weights[link, JITTER],
            )
            trust = _trust(difference, noisier, allowed, shed)
            pull = pull * (trust * weights[link, PULL])
            store_row(gradient, (i, at), load_row(gradient, (i, at), 1) + pull)
            store_row(gradient, (j, at), load_row(gradient, (j, at), 1) - pull)
            store_row(precision, (link, at), strength * trust * weights[link, PRECISION])
