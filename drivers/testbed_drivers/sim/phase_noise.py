"""The phase noise of one synthesiser.

It is Gaussian, flat inside the loop bandwidth B and falling by 20 dB a decade outside it, so its autocorrelation is
s^2 exp(-2 pi B |t|). It is filtered from white noise that is drawn in numbered blocks, so any stretch of it can be
evaluated in any order.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation

_BLOCK = 4096
_KNOTS_PER_TIME_CONSTANT = 16
_TIME_CONSTANTS = 6


class PhaseNoise:
    """`rng(block)` is the generator of that block of white noise."""

    def __init__(self, config: Simulation, rate_hz: float, rng: Callable[[int], np.random.Generator]) -> None:
        time_constant_samples = rate_hz / (2 * np.pi * config.loop_bandwidth_hz)
        # A narrow loop's noise is evaluated every few samples and interpolated, which keeps the filter short.
        self._step = max(1, int(time_constant_samples / _KNOTS_PER_TIME_CONSTANT))
        knots = time_constant_samples / self._step
        taps = np.exp(-np.arange(int(_TIME_CONSTANTS * knots) + 1) / knots)
        self._taps = taps * np.radians(config.phase_noise_deg) / np.linalg.norm(taps)
        self._rng = rng

    def phase_rad(self, start_sample: int, count: int) -> NDArray[np.float64]:
        """The phase [sample]."""
        knots = np.arange(start_sample // self._step, (start_sample + count) // self._step + 2)
        first = int(knots[0]) - len(self._taps) + 1
        blocks = range(first // _BLOCK, int(knots[-1]) // _BLOCK + 1)
        white = np.concatenate([self._rng(block % 2**63).standard_normal(_BLOCK) for block in blocks])
        white = white[first % _BLOCK :][: len(knots) + len(self._taps) - 1]
        return np.interp(start_sample + np.arange(count), knots * self._step, np.convolve(white, self._taps, "valid"))
