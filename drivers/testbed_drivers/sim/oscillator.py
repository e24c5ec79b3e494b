"""A radio's local oscillator, locked to a shared reference but wandering about it.

Its phase enters transmit as exp(+j phase) and receive as exp(-j phase), so twice in t / r. Between
two radios the coefficient's phase has the autocorrelation s^2 (1 + t/a) exp(-t/a), with
s = `drift_deg` and a = `drift_time_s`. The drift is a sum of tones drawn from that spectrum, so it
is bounded, and any moment can be evaluated in any order.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation

_TONES = 256
_KNOTS_PER_DRIFT_TIME = 400


class Oscillator:
    def __init__(self, config: Simulation, rng: np.random.Generator) -> None:
        # With w = tan(angle) / a, the spectrum's cumulative share is (2 angle + sin(2 angle)) / pi.
        angle = np.linspace(0, np.pi / 2, 8192, endpoint=False)
        share = (np.arange(_TONES) + rng.random(_TONES)) / _TONES
        tone_angle = np.interp(share, (2 * angle + np.sin(2 * angle)) / np.pi, angle)
        self._rate_rad_s = np.tan(tone_angle) / config.drift_time_s
        self._start_rad = 2 * np.pi * rng.random(_TONES)
        # Twice the phase of each of two radios makes up s.
        deviation_rad = np.radians(config.drift_deg) / (2 * np.sqrt(2))
        self._size_rad = deviation_rad * np.sqrt(2 / _TONES)
        self.offset_hz = config.frequency_offset_hz * rng.uniform(-1, 1)
        self._knot_spacing_s = config.drift_time_s / _KNOTS_PER_DRIFT_TIME

    def phase_rad(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """The phase at each of the times [time]."""
        # Drift is far slower than the samples, so it is evaluated on a fixed grid and interpolated.
        first, last = (int(np.floor(end / self._knot_spacing_s)) for end in (time_s.min(), time_s.max()))
        knots_s = np.arange(first, last + 2) * self._knot_spacing_s
        drift = self._size_rad * np.cos(np.outer(knots_s, self._rate_rad_s) + self._start_rad).sum(axis=1)
        return np.interp(time_s, knots_s, drift) + 2 * np.pi * self.offset_hz * time_s
