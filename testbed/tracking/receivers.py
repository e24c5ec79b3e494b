"""Watches the receivers of the antennas that a tracking round does not sound.

Its captures hold all of a radio's channels, and they hear the same pilots through one oscillator. So a channel's
cross-spectrum with its radio's first channel stays the same from round to round, unless one of the two receivers steps
or the air changes. A change in the air alters the magnitudes about as much as the phases, and a flip or a slipped
sample leaves them alone. The magnitudes therefore give the level that a step must stand out from, noise included.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Mask, Real, divide, power
from testbed.core.capture import Capture
from testbed.core.schedule import Schedule

_BANDS, _MEMORY_ROUNDS = 16, 32
_LEAST_STEP_RAD, _USUAL_TIMES = np.radians(15), 25.0
# The usual change is uncertain at first, so it is multiplied by 1 + this / rounds.
_YOUNG_ROUNDS = 8.0


class Receivers:
    """`schedule` is that of a tracking round."""

    def __init__(self, schedule: Schedule) -> None:
        numerology, self._antennas = schedule.numerology, len(schedule.antenna_radio)
        self._bands = min(_BANDS, numerology.subcarriers)
        self._bins = numerology.bins[: numerology.subcarriers // self._bands * self._bands]
        # For each radio with several antennas: those after its first, and the samples in which it hears pilots.
        self._windows: dict[int, tuple[range, slice]] = {}
        for turn in schedule.turns:
            for radio in schedule.listening_channels(turn):
                start = turn.burst.start + turn.window_sample - schedule.captures[radio].start
                if others := schedule.antennas_of(radio)[1:]:
                    self._windows[radio] = others, slice(start, start + numerology.fft_size)
        self._last: Complex = np.zeros((self._antennas, self._bands), dtype=np.complex128)
        self._usual, self._rounds = np.zeros(self._antennas), 0

    def forget(self, antennas: Mask) -> None:
        """Do not compare these antennas' next round with their last."""
        self._last[antennas] = 0

    def steps(self, captures: Sequence[Capture]) -> Real:
        """[antenna], the square of its step against its radio's first antenna since the last call, in rad^2, or 0."""
        cross = np.zeros_like(self._last)
        for radio, (others, window) in self._windows.items():
            spectrum = fft.fft(captures[radio][:, window])[:, self._bins]
            product = spectrum[1:] * spectrum[0].conj()
            cross[others.start : others.stop] = product.reshape(len(others), self._bands, -1).sum(axis=2)
        last, self._last = self._last, cross
        size = np.sqrt(power(cross).sum(axis=1) * power(last).sum(axis=1))
        if not size.any():
            return size
        error = divide(power(cross - last).sum(axis=1), size)
        of_magnitude = divide(np.square(np.abs(cross) - np.abs(last)).sum(axis=1), size)
        self._rounds += 1
        self._usual += (np.minimum(of_magnitude, 1) - self._usual) / min(self._rounds, _MEMORY_ROUNDS)
        usual = np.maximum(np.maximum(self._usual, of_magnitude), np.median(self._usual[size > 0]))
        stepped = error > _LEAST_STEP_RAD**2 + _USUAL_TIMES * (1 + _YOUNG_ROUNDS / self._rounds) * usual
        # A phase step p has the error power 4 sin(p / 2)^2.
        return stepped * (2 * np.arcsin(np.minimum(np.sqrt(error) / 2, 1))) ** 2
