"""The estimators that are compared, and their score. As in the paper, the last antenna is the reference."""

import numpy as np

from testbed.calibrate.estimate import estimate
from testbed.core.arrays import Complex, Real, power
from testbed.core.calibration import Calibration
from testbed.core.soundings import Soundings

# The product's averaged Argos weights each path by its SNR, and the paper's does not.
UNWEIGHTED = "averaged-argos, unweighted"
METHODS = ("argos", UNWEIGHTED, "averaged-argos", "tls", "ml")

_STATED_SNR, _GUESS_DEG = 100.0, 90.0


def calibrated(soundings: Soundings, method: str) -> Calibration:
    """`UNWEIGHTED` is `averaged-argos` told that all links have one SNR, so it weights none and drops none."""
    if method == UNWEIGHTED:
        noise_var = np.nan_to_num(power(soundings.h), nan=1) / _STATED_SNR
        soundings, method = Soundings(soundings.h, soundings.frequency_hz, noise_var=noise_var), "averaged-argos"
    return estimate(soundings, method, reference=len(soundings.antenna) - 1)


def errors_deg(coefficient: Complex, truth: Complex) -> Real:
    """|angle(f_i / f_last) - that of the truth| as [antenna but the last, ...].

    An antenna that was given no coefficient counts as a guess would, so leaving it out gains nothing.
    """
    ratio = coefficient / truth
    return np.nan_to_num(np.abs(np.angle(ratio[:-1] * ratio[-1].conj(), deg=True)), nan=_GUESS_DEG)
