"""The `sim` driver.

Its clock moves when a capture is collected, so a run gives the same samples on a fast machine and a slow
one. Queue a round on every radio before collecting from any.
"""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from testbed_drivers.radio import (
    DriverTraits,
    RadioError,
    RadioFacts,
    RadioRequest,
    RadioSettings,
    Samples,
    StreamError,
)
from testbed_drivers.sim.air import Air
from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.world import World

# An X310's two master clocks, and the one that NR's widest channels need.
_MASTER_CLOCKS_HZ = (245.76e6, 200e6, 184.32e6)
_GAIN_RANGE_DB = (-100.0, 100.0)
# All the captures of a round are in memory together, and this many samples take 2 GiB.
_MOST_SAMPLES = 2**28


def _coerce_rate(rate_hz: float) -> float:
    """The nearest whole fraction of a master clock."""
    rates = (clock / max(1, round(clock / rate_hz)) for clock in _MASTER_CLOCKS_HZ)
    return min(rates, key=lambda rate: abs(rate - rate_hz))


class _Bench:
    """What the radios of one array share."""

    def __init__(self, requests: Sequence[RadioRequest], config: Simulation) -> None:
        self.world = World(config, requests)
        self.rate_hz = _coerce_rate(requests[0].sample_rate_hz)
        self.air = Air(self.world, self.rate_hz, requests[0].bandwidth_hz / requests[0].sample_rate_hz)
        self.clocks = [0] * len(requests)


class SimulatedRadio:
    def __init__(self, bench: _Bench, index: int, request: RadioRequest) -> None:
        self._bench = bench
        self._index, self._request = index, request
        # Of its transmit and its receive synthesiser, against their phases at opening.
        self._synthesiser_rad, self._tunings = np.zeros((2, 1)), 0
        self._antennas = np.flatnonzero(bench.world.radio == index)
        self._captures: deque[tuple[int, int, bool]] = deque()
        self._zero_s = time.monotonic()
        self.facts = RadioFacts(
            passed={"install": "built in", "devices": "simulated"},
            tx_gain_range_db=_GAIN_RANGE_DB,
            rx_gain_range_db=_GAIN_RANGE_DB,
        )
        self.settings = RadioSettings(
            name=request.name,
            driver=request.driver,
            channels=request.channels,
            carrier_hz=request.carrier_hz,
            sample_rate_hz=bench.rate_hz,
            tx_gain_db=request.tx_gain_db,
            rx_gain_db=request.rx_gain_db,
        )

    def last_pps_s(self) -> None:
        return None

    def set_time(self, time_s: float) -> None:
        self._bench.clocks[self._index] = round(time_s * self._bench.rate_hz)
        self._zero_s = time.monotonic() - time_s

    def start(self) -> None:
        """A simulated radio is tuned from the moment it is opened."""

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        world, gains_db = self._bench.world, np.array([[tx_gain_db], [rx_gain_db]])
        change_db = gains_db - [[self._request.tx_gain_db], [self._request.rx_gain_db]]
        step_deg = world.rng("gain steps", self._index).normal(0, world.config.gain_step_deg, (2, len(self._antennas)))
        phase_rad = np.radians(step_deg * change_db) + self._synthesiser_rad
        self._bench.air.set_gains(self._index, *10 ** (gains_db / 20) * np.exp(1j * phase_rad))
        self.settings = msgspec.structs.replace(self.settings, tx_gain_db=tx_gain_db, rx_gain_db=rx_gain_db)

    def tune(self, carrier_hz: float) -> None:
        """As on hardware, the synthesisers lock at new phases."""
        self._tunings += 1
        self._synthesiser_rad = self._bench.world.rng("tuning", self._index, self._tunings).uniform(
            0, 2 * np.pi, (2, 1)
        )
        self._bench.air.retune(carrier_hz - self._request.carrier_hz)
        self.set_gains(self.settings.tx_gain_db, self.settings.rx_gain_db)
        self.settings = msgspec.structs.replace(self.settings, carrier_hz=carrier_hz)

    def now(self) -> int:
        return self._bench.clocks[self._index]

    def seconds_until(self, sample: int) -> float:
        return self._zero_s + sample / self._bench.rate_hz - time.monotonic()

    def listen(self, start_sample: int, count: int) -> None:
        world = self._bench.world
        if count * len(world.radio) > _MOST_SAMPLES:
            raise RadioError(
                f"A capture of {count:,} samples on each of {len(world.radio):,} antennas is too large to simulate; "
                f"the limit is {_MOST_SAMPLES:,} in all. Use scheme: grouped, fewer antennas or a narrower band."
            )
        chance = world.config.late_probability
        unlucky = chance > 0 and world.rng("late", self._index, start_sample).random() < chance
        self._bench.air.expect(start_sample, count)
        self._captures.append((start_sample, count, unlucky or start_sample < self.now()))

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        if start_sample >= self.now():
            self._bench.air.transmit(self._antennas[channel], start_sample, samples)
        elif self._captures:
            # As on a USRP, the call succeeds, nothing is sent, and `collect` reports the error.
            self._captures[-1] = (*self._captures[-1][:2], True)

    def collect(self) -> Samples:
        if not self._captures:
            raise RadioError(f"{self.settings.name} has no capture queued. Call listen before collect.")
        bench = self._bench
        start_sample, count, late = self._captures.popleft()
        samples = None if late else bench.air.receive(self._index, start_sample, count)
        bench.clocks[self._index] = max(self.now(), start_sample + count)
        bench.air.forget_before(min(bench.clocks))
        if samples is None:
            raise StreamError("late")
        return samples

    def close(self) -> None:
        self._captures.clear()


@DriverTraits(simulated_clock=True)
def open_radios(requests: Sequence[RadioRequest], options: dict[str, Any]) -> list[SimulatedRadio]:
    """Radios that hear each other. `options` is the lab file's `simulation` section."""
    bench = _Bench(requests, Simulation.model_validate(options))
    return [SimulatedRadio(bench, index, request) for index, request in enumerate(requests)]
