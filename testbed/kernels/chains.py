"""The loops with which `tracking.continuity` compares two calibrations, or two rounds' links, in double precision."""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel

# The rows of `found` [row, antenna].
ERROR, SHAPE_ERROR, VARIANCE, ROWS = range(4)


@kernel
def chain_changes(before: Any, after: Any, std: Any, radio: Any, change: Any, found: Any) -> None:
    """Compare each antenna's coefficients. `before`, `after` and the latter's `std` are [antenna, subcarrier].

    With sums over the subcarriers, and size = sqrt(sum |before|^2 sum |after|^2), it fills

        change = sum(after conj(before)) / size
        ERROR = sum |after - before exp(j p)|^2 / size, with p the phase of the summed `change` of the antenna's radio
        SHAPE_ERROR = the same, with p the phase of the antenna's own `change`
        VARIANCE = sum std^2 / sum |after|^2

    All are 0 for an antenna with any NaN. The antennas of one radio must be consecutive.
    """
    first, total = 0, 0j
    for antenna in range(len(radio)):
        cross, old, new, variance = 0j, 0.0, 0.0, 0.0
        for n in range(before.shape[1]):
            was, now = before[antenna, n], after[antenna, n]
            cross += now * was.conjugate()
            old += was.real * was.real + was.imag * was.imag
            new += now.real * now.real + now.imag * now.imag
            variance += std[antenna, n] * std[antenna, n]
        size = np.sqrt(old * new)
        is_known = size > 0 and variance >= 0
        change[antenna] = cross * (1 / size) if is_known else 0
        found[ERROR, antenna] = (old + new) / size if is_known else 0
        found[SHAPE_ERROR, antenna] = found[ERROR, antenna] - 2 * abs(change[antenna])
        found[VARIANCE, antenna] = variance / new if new > 0 and variance >= 0 else 0
        total += change[antenna]
        if antenna + 1 == len(radio) or radio[antenna + 1] != radio[antenna]:
            back = total.conjugate() * (1 / max(abs(total), 1e-300))
            for member in range(first, antenna + 1):
                found[ERROR, member] -= 2 * (change[member] * back).real
            first, total = antenna + 1, 0j


@kernel
def link_changes(
    h: Any, step: int, rows: Any, is_clear: Any, ends: Any, pair: Any, radios: Any, before: Any, change: Any, size: Any
) -> None:
    """Compare the links with those of the round before, once half of each radio's phase has been taken out.

    Every `step`-th subcarrier of `h` [row, subcarrier] is used. `rows`, `is_clear`, the two radios `ends` and their
    `pair` are [link]. A row of `radios` is a phase a, and 1 if that has been followed since the round before. A link
    that is not clear counts as 0. With

        now = h exp(j (a_first - a_second) / 2)

    it adds sum(now conj(before)) to `change` [pair], and sqrt(sum |now|^2 sum |before|^2) to `size` [pair], for the
    links between followed radios. `before` [link, subcarrier] then becomes `now`.
    """
    for link in range(len(rows)):
        first, second = ends[0, link], ends[1, link]
        half_rad = (radios[first, 0] - radios[second, 0]) / 2
        factor = complex(np.cos(half_rad), np.sin(half_rad))
        cross, old, new = 0j, 0.0, 0.0
        for n in range(before.shape[1]):
            was, now = before[link, n], h[rows[link], n * step] * factor if is_clear[link] else 0j
            cross += now * was.conjugate()
            old += was.real * was.real + was.imag * was.imag
            new += now.real * now.real + now.imag * now.imag
            before[link, n] = now
        if radios[first, 1] and radios[second, 1] and old * new > 0:
            change[pair[link]] += cross
            size[pair[link]] += np.sqrt(old * new)


@kernel
def link_signs(change: Any, size: Any) -> Any:
    """Return the unit phasor c of the pair with the largest `size`, and the mean magnitude and the least of the signs

        real(change / (size c))

    over the pairs whose `size` is not 0. There must be one.
    """
    strongest = size.argmax()
    common_rad = np.arctan2(change[strongest].imag, change[strongest].real)
    common, total, least, count = complex(np.cos(common_rad), np.sin(common_rad)), 0.0, 1.0, 0
    for pair in range(len(size)):
        if size[pair] > 0:
            sign = (change[pair] * common.conjugate()).real / size[pair]
            total, least, count = total + abs(sign), min(least, sign), count + 1
    return common, total / count, least
