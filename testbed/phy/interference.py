"""Splits the residual of the channel fit into receiver noise and interference from another transmitter.

Receiver noise is white, and independent between antennas. Interference is seldom both.
"""

import numpy as np

from testbed.core.arrays import Complex, Real, divide, power

_QUANTILE = 0.3
# White noise can measure up to this many times its floor: by chance, and as the fit absorbs more at the band's edges.
_WHITE = 2.0


def noise_and_interference(residual: Complex) -> Real:
    """Return the mean noise and interference powers [2, antenna] in one radio's `residual` [antenna, subcarrier].

    The interference is the larger of the power above the white floor and the power coherent with another antenna.
    """
    antennas, count = residual.shape
    powers = power(residual)
    mean = powers.mean(axis=1)
    # The power of Gaussian noise is exponentially distributed, so a low quantile gives its mean.
    floor = np.partition(powers, place := int(_QUANTILE * count), axis=1)[:, place] / -np.log1p(-_QUANTILE)
    coloured = (mean - floor) * (mean > _WHITE * (1 + 6 / np.sqrt(count)) * floor)
    shared = divide(power(residual @ residual.conj().T / count), mean) * (1 - np.eye(antennas))
    coherent = shared.max(axis=1) * (shared.max(axis=1) > mean * min(0.3 + 16 / count, 1))
    interference = np.maximum(coloured, coherent)
    return np.array([mean - interference, interference])
