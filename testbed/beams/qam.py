"""Gray-coded 16-QAM with a mean power of 1."""

import numpy as np

from testbed.core.arrays import Complex, Mask

BITS = 4
_STEP = 1 / np.sqrt(10)


def symbols_of(bits: Mask) -> Complex:
    """Map `bits` [..., bit] to symbols [...]."""
    levels = (1 - 2.0 * bits[..., :2]) * (1 + 2.0 * bits[..., 2:]) * _STEP
    return levels[..., 0] + 1j * levels[..., 1]


def bits_of(symbols: Complex) -> Mask:
    """Hard decisions: the bits [..., bit] of the nearest constellation points."""
    levels = np.stack([symbols.real, symbols.imag], axis=-1)
    return np.concatenate([levels < 0, np.abs(levels) > 2 * _STEP], axis=-1)
