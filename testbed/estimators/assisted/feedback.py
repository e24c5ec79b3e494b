"""The downlink as a user reports it in a few bits."""

import numpy as np

from testbed.core.arrays import Complex, divide


def quantised(downlink: Complex, bits: int) -> Complex:
    """[..., antenna, user], with each real and imaginary part moved to the middle of one of 2^bits equal steps.

    Each user spreads its steps over the largest part in its report, and that one number is taken to arrive exactly.
    """
    parts, levels = np.stack([downlink.real, downlink.imag]), 2 ** (bits - 1)
    step = np.abs(parts).reshape(-1, downlink.shape[-1]).max(axis=0) / levels
    real, imaginary = (np.clip(np.floor(divide(parts, step)), -levels, levels - 1) + 0.5) * step
    return real + 1j * imaginary
