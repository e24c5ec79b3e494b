"""Splits what the pilots' fit leaves over into a receiver's own noise and what comes from another transmitter.

A receiver's noise is the same across the band, and is independent of its neighbours'. Interference seldom is both.
"""

import numpy as np

from testbed.core.arrays import Complex, Real, divide, power

_QUANTILE = 0.3
# By chance, and through the fit's taking more at the band's edges, white noise seems up to this many times its floor.
_WHITE = 2.0


def noise_and_interference(left: Complex) -> Real:
    """[2, antenna], the mean power of each in `left` [antenna, subcarrier], for the antennas of one radio."""
    antennas, count = left.shape
    powers = power(left)
    mean = powers.mean(axis=1)
    # The power of Gaussian noise is exponential.
    floor = np.partition(powers, place := int(_QUANTILE * count), axis=1)[:, place] / -np.log1p(-_QUANTILE)
    coloured = (mean - floor) * (mean > _WHITE * (1 + 6 / np.sqrt(count)) * floor)
    shared = divide(power(left @ left.conj().T / count), mean) * (1 - np.eye(antennas))
    coherent = shared.max(axis=1) * (shared.max(axis=1) > mean * min(0.3 + 16 / count, 1))
    interference = np.maximum(coloured, coherent)
    return np.array([mean - interference, interference])
