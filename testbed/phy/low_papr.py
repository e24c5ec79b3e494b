"""5G NR's type 1 sequences with a low peak-to-average power ratio (PAPR), from 3GPP TS 38.211, 5.2.2."""

import math

import numpy as np

from testbed.core.arrays import Complex
from testbed.phy.low_papr_tables import PHASE_DIGITS

SEQUENCE_GROUPS = 30


def _prime_below(limit: int) -> int:
    return next(n for n in range(limit - 1, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))


def low_papr_sequence(length: int, group: int, number: int = 0, shift_rad: float = 0.0) -> Complex:
    """Return r(n) = exp(j shift n) base(n) as [length], where `length` is a multiple of 6.

    `group` and `number` are the standard's u and v. From length 36 the base is a Zadoff-Chu sequence of the next lower
    prime length, extended cyclically.
    """
    n = np.arange(length)
    if length in PHASE_DIGITS:
        digits = np.array([int(digit) for digit in PHASE_DIGITS[length].split()[group]])
        phase_over_pi = (2 * digits - 3) / 4
    elif length == 30:
        phase_over_pi = -(group + 1) * (n + 1) * (n + 2) / 31
    else:
        prime = _prime_below(length)
        ideal_root = prime * (group + 1) / 31
        root = math.floor(ideal_root + 0.5) + number * (-1) ** math.floor(2 * ideal_root)
        m = n % prime
        phase_over_pi = -(root * m * (m + 1) % (2 * prime)) / prime
    return np.exp(1j * (np.pi * phase_over_pi + shift_rad * n))
