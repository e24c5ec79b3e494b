"""What the virtual radios share: the air, true time with a PPS edge on each second, and a log of misuse."""

import time
from collections import Counter
from typing import Any

from testbed_drivers.radio import RadioRequest
from testbed_drivers.sim.air import Air
from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.world import World

CHANNELS = 2


class Room:
    """The radios must all come to run at `sample_rate_hz`, the rate at which the air is simulated."""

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
        # What hardware would let pass without a word, and then get wrong.
        self.violations: Counter[str] = Counter()
        self._zero_ns = time.monotonic_ns() - 10**9

    def now_ns(self) -> int:
        return time.monotonic_ns() - self._zero_ns

    def to_sample(self, time_ns: int) -> int:
        return round(time_ns * self.rate_hz / 1e9)

    def to_ns(self, sample: int) -> int:
        return round(sample * 1e9 / self.rate_hz)

    def sleep_until(self, time_ns: int) -> None:
        time.sleep(max(time_ns - self.now_ns(), 0) / 1e9)
