"""What amplifiers and switches do to a burst, beyond the linear response of `chains`.

A transmitter at the start of its burst, and a receiver after the end of its own burst, have the gain

    (1 - a e) exp(j b e),    e = exp(-t / time constant)

An amplifier whose input power is u times its saturation power has the gain (Rapp's AM/AM, Saleh's AM/PM)

    (1 + u^2)^(-1/4) exp(j c 2 u / (1 + u))

Each chain has its own a, b, c, time constant and saturation power, within a third of the lab file's either way.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.radio import PILOT_RMS
from testbed_drivers.sim.config import Simulation

Signal = NDArray[np.complex128]

# After this many time constants a transient is under -100 dB.
_TIME_CONSTANTS = 12


def _about_one(rng: np.random.Generator, *shape: int) -> NDArray[np.float64]:
    return rng.uniform(2 / 3, 4 / 3, shape)


class Transients:
    """One direction's transient of every antenna. None lasts over `samples`, which is 0 if there are none."""

    def __init__(
        self, config: Simulation, time_constant_samples: float, antennas: int, rng: np.random.Generator
    ) -> None:
        sizes = [config.transient_percent / 100, np.radians(config.transient_deg), time_constant_samples]
        self._sizes = sizes * _about_one(rng, antennas, 3)
        self.samples = int(np.ceil(_TIME_CONSTANTS * 4 / 3 * time_constant_samples))

    def gain(self, antenna: int, elapsed_samples: NDArray[np.intp]) -> Signal:
        """The complex gain [sample], this long after the transient began."""
        depth, phase_rad, time_constant = self._sizes[antenna]
        left = np.exp(-elapsed_samples / time_constant) * (elapsed_samples < self.samples)
        return (1 - min(depth, 1) * left) * np.exp(1j * phase_rad * left)


class Amplifiers:
    """Every antenna's transmit amplifier."""

    def __init__(self, saturation_db: float, am_pm_deg: float, antennas: int, rng: np.random.Generator) -> None:
        sizes = np.array([PILOT_RMS**2 * 10 ** (saturation_db / 10), np.radians(am_pm_deg)])
        self._sizes = sizes * _about_one(rng, antennas, 2)

    def gain(self, antenna: int, drive: Signal) -> Signal:
        """The complex gain [sample] over the small-signal gain. `drive` is the samples times the transmit gain."""
        saturation, phase_rad = self._sizes[antenna]
        u = np.abs(drive) ** 2 / saturation
        return (1 + u**2) ** -0.25 * np.exp(2j * phase_rad * u / (1 + u))
