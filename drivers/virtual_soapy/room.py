"""What the virtual radios share: the channel, true time with a pulse per second (PPS), and a log of misuse."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from testbed_drivers.radio import RadioRequest, Samples
from testbed_drivers.sim.air import Air
from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.world import World

CHANNELS = 2


class VirtualRoom:
    """The shared channel and clock. The channel is simulated at `sample_rate_hz`, which every radio must use."""

    def __init__(
        self, radios: int, sample_rate_hz: float, occupied_fraction: float, simulation: dict[str, Any]
    ) -> None:
        requests = [
            RadioRequest(
                name=str(radio),
                driver="sim",
                channels=tuple(range(CHANNELS)),
                position_m=tuple((0.05 * channel, 0.05 * radio, 0.0) for channel in range(CHANNELS)),
                carrier_hz=3e9,
                sample_rate_hz=sample_rate_hz,
                bandwidth_hz=sample_rate_hz * occupied_fraction,
                tx_gain_db=0,
                rx_gain_db=0,
            )
            for radio in range(radios)
        ]
        self.rate_hz = sample_rate_hz
        self.world = World(Simulation.model_validate(simulation), requests)
        self.air = Air(self.world, sample_rate_hz, occupied_fraction)
        # Misuse that real hardware would accept silently, and that would then give wrong results.
        self.violations: Counter[str] = Counter()
        self._pending: list[tuple[int, int, Samples]] = []
        self._lock = threading.Lock()
        self._carriers_hz = [0.0] * radios
        self._own_offsets_hz = [oscillator.offset_hz for oscillator in self.world.oscillators]
        self._zero_ns = time.monotonic_ns() - 10**9

    def transmit(self, antenna: int, start_sample: int, samples: Samples) -> None:
        """Queue a burst. It is simulated only when a radio receives, so a write takes no longer than on hardware."""
        self._pending.append((antenna, start_sample, samples))

    def receive(self, radio: int, start_sample: int, count: int) -> Samples:
        with self._lock:
            for burst in self._take_pending(lambda start, _: start < start_sample + 2 * count):
                self.air.transmit(*burst)
        return self.air.receive(radio, start_sample, count)

    def forget_before(self, sample: int) -> None:
        with self._lock:
            self._take_pending(lambda _, stop: stop < sample)
        self.air.forget_before(sample)

    def _take_pending(self, wanted: Callable[[int, int], bool]) -> list[tuple[int, int, Samples]]:
        """Remove and return the queued bursts for which `wanted(start, stop)` holds. Other threads may be appending."""
        taken = [n for n, (_, start, samples) in enumerate(list(self._pending)) if wanted(start, start + len(samples))]
        return [self._pending.pop(n) for n in reversed(taken)]

    def set_carrier(self, radio: int, carrier_hz: float) -> None:
        """Tune a radio. The channel is simulated at radio 0's carrier, so any other carrier is a frequency offset."""
        self._carriers_hz[radio] = carrier_hz
        for index, oscillator in enumerate(self.world.oscillators):
            oscillator.offset_hz = self._own_offsets_hz[index] + self._carriers_hz[index] - self._carriers_hz[0]

    def now_ns(self) -> int:
        return time.monotonic_ns() - self._zero_ns

    def to_sample(self, time_ns: int) -> int:
        return round(time_ns * self.rate_hz / 1e9)

    def to_ns(self, sample: float) -> int:
        return round(sample * 1e9 / self.rate_hz)

    def sleep_until(self, time_ns: int) -> None:
        time.sleep(max(time_ns - self.now_ns(), 0) / 1e9)
