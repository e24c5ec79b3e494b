"""Numeric thresholds for the paper's qualitative words, and the assumptions that all its experiments share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from testbed.core.arrays import Real
from testbed.experiments.papers.experiment import Trials

# The only Eb/N0 that the paper names, in Fig. 11.
JUDGED_EBN0_DB = 40
# Ratios of two error rates: below the first they count as equal, and above the second they clearly differ.
SAME, CLEAR = 1.1, 2.0

LINK = (
    "4 antennas send uncoded 16-QAM to 4 users through MMSE, on 256 subcarriers with 6 taps. Estimates have an error "
    "of -40 dB, as the paper's text has it; its equation (3) gives 3 dB less."
)
ASSUMED = (
    "Assumed: Rayleigh taps of equal power, calibration carriers spread evenly, and gains that are flat across the "
    "band, although the paper indexes their errors by subcarrier."
)
EBN0_LABEL, BER_LABEL = "Eb/N0 (dB)", "Bit error rate"


def mean_of(trials: Trials, key: str, **arguments: Any) -> Real:
    """Return the mean of the result `key` over the trials that had these arguments."""
    return np.mean([one[key] for one in trials if all(one[name] == arguments[name] for name in arguments)], axis=0)


def times(rate: Real | float, baseline: Real | float) -> Real:
    """Return `rate` / `baseline`. It is not finite if the baseline has no bit errors, as can happen in a quick run."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(rate) / np.asarray(baseline)


def listed(values: Iterable[float], form: str = ".2f") -> str:
    *first, last = (f"{value:{form}}" for value in values)
    return f"{', '.join(first)} and {last}" if first else last
