"""Wi-Fi packets that fall in some rounds, as white noise from one source that every antenna hears.

The simulator knows nothing of schedules, so it takes the radios' captures that overlap for one round.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.world import World, complex_noise


class WiFi:
    def __init__(self, world: World, rate_hz: float, occupied_fraction: float) -> None:
        self._world = world
        self._samples = max(1, round(world.config.wifi_duration_s * rate_hz))
        self._power = 10 ** (world.config.wifi_level_db / 10) / occupied_fraction
        self._rounds: list[tuple[int, int]] = []
        self._lock = threading.Lock()

    def _round_of(self, start: int, stop: int) -> tuple[int, int]:
        spans = [(start, stop), *(span for span in self._rounds if span[0] < stop and start < span[1])]
        return min(span[0] for span in spans), max(span[1] for span in spans)

    def expect(self, start_sample: int, count: int) -> None:
        """Note a capture that has been queued."""
        with self._lock:
            start, stop = self._round_of(start_sample, start_sample + count)
            self._rounds = [span for span in self._rounds if span[1] <= start or stop <= span[0]] + [(start, stop)]

    def forget_before(self, sample: int) -> None:
        with self._lock:
            self._rounds = [span for span in self._rounds if span[1] > sample]

    def add(self, heard: NDArray[np.complex128], antennas: NDArray[np.intp], start_sample: int, level: float) -> None:
        """Add this round's packet, if it has one, to a capture [antenna, sample]. `level` is the strongest link's."""
        world, stop_sample = self._world, start_sample + heard.shape[1]
        with self._lock:
            start, stop = self._round_of(start_sample, stop_sample)
        rng = world.rng("wifi", start % 2**63)
        if rng.random() >= world.config.wifi_probability:
            return
        begins = start + int(rng.random() * (stop - start)) - self._samples // 2
        gain = level * complex_noise(rng, world.rx_gain.shape, 1) * world.rx_gain
        first, last = max(begins, start_sample), min(begins + self._samples, stop_sample)
        if first < last:
            packet = complex_noise(rng, (last - begins,), self._power)[first - begins :]
            heard[:, first - start_sample : last - start_sample] += np.outer(gain[antennas], packet)
