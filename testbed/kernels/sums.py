"""The estimators' sufficient statistics: sums over rounds of both directions of a link, as [link, tile, plane, lane].

The planes hold the triangular (Cholesky) factor of the link's 2 x 2 covariance, as a, b and S. With the weight
w = 1 / (noise_ij + noise_ji):

    sum w |y_ij|^2 = a^2,    sum w conj(y_ij) y_ji = a b,    sum w |y_ji|^2 = |b|^2 + S

So sum w |f_i y_ij - f_j y_ji|^2 = |f_i a - f_j b|^2 + |f_j|^2 S, in which nothing large cancels. Formed from the
covariance itself, it would be lost in single precision above an SNR of 60 dB. The last two planes are sum w noise_ij
and sum w noise_ji, which add up to the number of rounds.
"""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import Floats, part
from testbed.kernels.backend.simd import (
    LANES,
    conj,
    imag,
    inverse,
    larger,
    load,
    load_complex,
    load_row,
    power,
    prefetch,
    real,
    root,
    spread,
    store,
    total,
    where,
)
from testbed.kernels.backend.thread_pool import Shared

A, B, S, FORWARD_NOISE, BACKWARD_NOISE, PLANES = 0, 1, 3, 4, 5, 6
# The rows of `totals`, a link's statistics over the band. ENERGY, NOISE and SNR have a row for each direction. The
# first six rows are sums, and the rest are derived from them.
ENERGY, NOISE, MEASURED, SCATTER, ROUNDS, SNR, TWO_WAY_SNR, TOTALS = 0, 2, 4, 5, 6, 7, 9, 10
# The floor on noise power over signal power. Single-precision rounding is not far below it.
LEAST_NOISE = 1e-12


@part
def look_ahead(sums: Floats, link: int, tile: int) -> None:
    """Prefetch a later link's tile. Links lie too far apart in memory for the hardware prefetcher."""
    for plane in range(PLANES):
        prefetch(sums, (link + 8, tile, plane))


@Shared
def find_measured(h: Any, measured: Any, size: Any, _thread: int, first: int, stop: int) -> None:
    """Find the links that have both directions on some subcarrier of h [round, rx, tx, subcarrier].

    For a range of i, it marks them in `measured` [round, i, j] with i < j, and adds their rough magnitudes to `size`
    [i].
    """
    for round_ in range(h.shape[0]):
        for i in range(first, stop):
            for j in range(i + 1, h.shape[1]):
                there, back = h[round_, i, j], h[round_, j, i]
                if not 0 < abs(there[0].real) < np.inf:
                    # Most such rows are empty, and a loop with no branch finds that out many times sooner.
                    filled = 0
                    for k in range(len(there)):
                        filled += abs(there[k].real) + abs(there[k].imag) > 0
                    if not filled:
                        continue
                for k in range(len(there)):
                    forward, backward = abs(there[k].real) + abs(there[k].imag), abs(back[k].real) + abs(back[k].imag)
                    if 0 < forward < np.inf and 0 < backward < np.inf:
                        measured[round_, i, j] = True
                        size[i] += (forward + backward) / 2
                        break


@part
def _joined(a: Any, b: Any, x: Any, y: Any) -> Any:
    """Merge the rows (a, b) and (x, y) by a Givens rotation. Return the new a and b, and the increase in S."""
    length = root(a * a + x * x)
    shrink = inverse(length)
    cosine, sine = a * shrink, x * shrink
    return length, b * cosine + y * sine, power(y * cosine - b * sine)


@part
def _put(sums: Floats, link: int, tile: int, planes: Any, totals: Any, several: bool) -> Any:
    """Store one tile's planes, and return `totals` with the tile added.

    The scatter measures how much the link's ratio varies between rounds. It is the smaller eigenvalue of the
    noise-whitened covariance, and is 0 without `several` rounds.
    """
    a, b, rest, forward_noise, backward_noise = planes
    store(sums, (link, tile, A), a)
    store(sums, (link, tile, B), b)
    store(sums, (link, tile, S), rest)
    store(sums, (link, tile, FORWARD_NOISE), forward_noise)
    store(sums, (link, tile, BACKWARD_NOISE), backward_noise)
    forward, backward, count = a * a, power(b) + rest, forward_noise + backward_noise
    scatter = totals[5]
    if several:
        p, q = count * inverse(forward_noise), count * inverse(backward_noise)
        over_mean = inverse((p * forward + q * backward) * 0.5)
        product = p * forward * over_mean * q * rest
        scatter += product * inverse(1 + root(larger(1 - product * over_mean, 0)))
    measured = totals[4] + where(count > 0, 1, 0)
    return (
        totals[0] + forward,
        totals[1] + backward,
        totals[2] + forward_noise,
        totals[3] + backward_noise,
        measured,
        scatter,
    )


@part
def _close(totals: Any, link: int, found: Any) -> None:
    """Write one link's `totals`. A direction's SNR is energy / noise - 1, and the two-way SNR is the lower, or 0."""
    for n in range(ROUNDS):
        totals[n, link] = total(found[n])
    totals[ROUNDS, link] = totals[NOISE, link] + totals[NOISE + 1, link]
    for n in range(2):
        totals[SNR + n, link] = totals[ENERGY + n, link] / totals[NOISE + n, link] - 1 if totals[NOISE + n, link] else 0
    totals[TWO_WAY_SNR, link] = max(min(totals[SNR, link], totals[SNR + 1, link]), 0)


@Shared
def add_rounds(
    h: Any,
    scale: float,
    noise: Floats,
    rows: Any,
    noise_rows: Any,
    phasor: Any,
    sums: Floats,
    totals: Any,
    _thread: int,
    first: int,
    stop: int,
) -> None:
    """Accumulate channel estimates into `sums` and `totals` [total, link], for a range of links.

    Args:
        h: [row, subcarrier], of magnitude about 1 once multiplied by `scale`. NaN or 0 where not measured.
        noise: [row, subcarrier or 1], the variance of (h times `scale`).
        rows, noise_rows: [direction, round, link], the rows of `h` and `noise` to read.
        phasor: [round, link], a rotation that is applied to y_ji relative to y_ij.
    """
    zero, flat = spread(0.0), noise.shape[1] == 1
    for link in range(first, stop):
        found = (zero, zero, zero, zero, zero, zero)
        for tile in range(sums.shape[1]):
            a, b, rest, forward_noise, backward_noise = zero, spread(0j), zero, zero, zero
            for round_ in range(rows.shape[1]):
                y_ij = load_row(h, (rows[0, round_, link], tile * LANES), scale)
                y_ji = load_row(h, (rows[1, round_, link], tile * LANES), scale)
                row_ij, row_ji = noise_rows[0, round_, link], noise_rows[1, round_, link]
                if flat:
                    n_ij, n_ji = spread(noise[row_ij, 0]), spread(noise[row_ji, 0])
                else:
                    n_ij, n_ji = load_row(noise, (row_ij, tile * LANES), 1), load_row(noise, (row_ji, tile * LANES), 1)
                forward, backward = power(y_ij), power(y_ji)
                usable = (forward > 1e-30) & (backward > 1e-30) & (forward + backward < 1e30)
                least = larger((forward + backward) * 0.1, 1) * LEAST_NOISE
                n_ij, n_ji = where(usable, larger(n_ij, least), 0), where(usable, larger(n_ji, least), 0)
                weight = inverse(n_ij + n_ji)
                x = where(usable, root(weight * forward), 0)
                y = where(usable, conj(y_ij) * y_ji * phasor[round_, link] * (weight * inverse(x)), 0j)
                if round_ == 0:
                    a, b = x, y
                else:
                    a, b, left = _joined(a, b, x, y)
                    rest += left
                forward_noise += weight * n_ij
                backward_noise += weight * n_ji
            found = _put(sums, link, tile, (a, b, rest, forward_noise, backward_noise), found, rows.shape[1] > 1)
        _close(totals, link, found)


@Shared
def merge(
    new: Floats, old: Floats, fade: float, phasor: Any, sums: Floats, totals: Any, _thread: int, first: int, stop: int
) -> None:
    """Write `new` + `fade` `old` to `sums` and `totals`. The old cross sums are first rotated by `phasor` [link]."""
    zero, faded = spread(0.0), np.sqrt(fade)
    for link in range(first, stop):
        found = (zero, zero, zero, zero, zero, zero)
        for tile in range(sums.shape[1]):
            a, b, left = _joined(
                load(new, (link, tile, A)),
                load_complex(new, (link, tile, B)),
                load(old, (link, tile, A)) * faded,
                load_complex(old, (link, tile, B)) * (phasor[link] * faded),
            )
            rest = load(new, (link, tile, S)) + load(old, (link, tile, S)) * fade + left
            forward = load(new, (link, tile, FORWARD_NOISE)) + load(old, (link, tile, FORWARD_NOISE)) * fade
            backward = load(new, (link, tile, BACKWARD_NOISE)) + load(old, (link, tile, BACKWARD_NOISE)) * fade
            found = _put(sums, link, tile, (a, b, rest, forward, backward), found, True)
        _close(totals, link, found)


@Shared
def compare(new: Floats, old: Floats, change: Any, _thread: int, first: int, stop: int) -> None:
    """Fill `change` [link] with the new cross sum times the conjugate of the old, summed over the band."""
    for link in range(first, stop):
        found = spread(0j)
        for tile in range(new.shape[1]):
            size = load(new, (link, tile, A)) * load(old, (link, tile, A))
            found += load_complex(new, (link, tile, B)) * conj(load_complex(old, (link, tile, B))) * size
        change[link] = complex(total(real(found)), total(imag(found)))
