"""Text and formatting that the experiments' settings and claims share."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Real, decibels
from testbed.experiments.papers.vieira.array import FULL_ENERGY_SNR_DB

PLACES = ("At the edge", "Beside the reference")
COUPLING = (
    "The paper plots its coupling and gives no numbers, so we assume -20 dB between neighbours, falling 14 dB per "
    "wavelength, with no polarisation."
)
IF_GENTLE = "if the coupling falls half as fast"
SIMULATED = "Simulated, where the paper measures its testbed."
LEVELS = f"We take its calibration energy of 0 dB to give neighbours an SNR of {FULL_ENERGY_SNR_DB} dB."


def in_db(ratio: ArrayLike) -> Real:
    return np.vectorize(decibels)(ratio)


def at_places(values_db: Iterable[float]) -> str:
    """Format one value in dB for each of `PLACES`."""
    edge, beside = values_db
    return f"{edge:z.1f} dB at the edge, {beside:z.1f} beside the reference"
