"""The linear response of transmit and receive chains.

    response(f) = gain * exp(-j 2 pi f delay) * (1 + sum_e echo_e * exp(-j 2 pi f echo_delay_e))

The echoes stand for mismatch inside filters and cables, and give ripple. `front_end` has what is not linear.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation

_ECHOES = 2
_ECHO_DELAY_S = (20e-9, 80e-9)


class Chains:
    """One direction's chain of every antenna, each with an expected power gain of 1."""

    def __init__(self, config: Simulation, antennas: int, rng: np.random.Generator) -> None:
        spread_nepers = config.gain_spread_db * np.log(10) / 20
        # A lone echo of size e swings the phase by e / sqrt(2), root mean square.
        echo_size = np.radians(config.ripple_deg) * np.sqrt(2 / _ECHOES)
        self._gain = np.exp(
            spread_nepers * rng.standard_normal(antennas) - spread_nepers**2 + 2j * np.pi * rng.random(antennas)
        ) / np.sqrt(1 + _ECHOES * echo_size**2)
        self._delay_s = config.chain_delay_s * rng.uniform(-1, 1, antennas)
        self._echo = echo_size * np.exp(2j * np.pi * rng.random((antennas, _ECHOES, 1)))
        self._echo_delay_s = rng.uniform(*_ECHO_DELAY_S, (antennas, _ECHOES, 1))
        self.reach_s = config.chain_delay_s + _ECHO_DELAY_S[1]

    def response(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """[antenna, frequency] at offsets [frequency] from the carrier."""
        slope = -2j * np.pi * frequency_hz
        ripple = 1 + np.sum(self._echo * np.exp(slope * self._echo_delay_s), axis=1)
        return self._gain[:, None] * np.exp(slope * self._delay_s[:, None]) * ripple
