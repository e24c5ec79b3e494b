"""The compared estimators and their phase error. As in the paper, the last antenna is the reference."""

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
    """Calibrate by `method`. `UNWEIGHTED` states one SNR for all links, so that none is weighted or dropped."""
    if method == UNWEIGHTED:
        noise_var = np.nan_to_num(power(soundings.h), nan=1) / _STATED_SNR
        soundings, method = Soundings(soundings.h, soundings.frequency_hz, noise_var=noise_var), "averaged-argos"
    return estimate(soundings, method, reference=len(soundings.antenna) - 1)


def errors_deg(coefficient: Complex, truth: Complex) -> Real:
    """Return the absolute phase error of f_i / f_last as [antenna, ...], without the last antenna.

    An antenna with no coefficient scores 90 degrees, the mean error of a guess, so an estimator gains nothing by
    leaving it out.
    """
    ratio = coefficient / truth
    return np.nan_to_num(np.abs(np.angle(ratio[:-1] * ratio[-1].conj(), deg=True)), nan=_GUESS_DEG)
