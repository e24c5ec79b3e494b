"""The loop over subcarriers with which `tracking.continuity` compares two calibrations, in double precision."""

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
