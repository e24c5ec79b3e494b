"""A whole driver: simulated radios on a flat, reciprocal channel. `docs/own-driver.md` gives the rules that it follows.

Antenna i receives y_i = r_i * sum_j(h_ij * t_j * x_j) + noise, with h_ij = h_ji. A calibration finds t / r.
"""

import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from pydantic import BaseModel, Field

from testbed_drivers.radio import (
    PILOT_RMS,
    DriverTraits,
    RadioError,
    RadioFacts,
    RadioRequest,
    RadioSettings,
    Samples,
    StreamError,
)

LINK_GAIN = 0.1


class Options(BaseModel, extra="forbid"):
    """The keys under `driver_options.flat` in a lab file."""

    snr_db: float = Field(25, ge=-20, le=100)
    """Of a pilot on one link, over the noise in the whole sampled band."""


@dataclass
class Round:
    start_sample: int
    count: int
    is_late: bool


class Air:
    """The chains, the channel and the bursts, which all the radios share."""

    def __init__(self, antennas: int, seed: int, snr_db: float) -> None:
        rng = np.random.default_rng(seed)
        self.seed, self.noise_rms = seed, PILOT_RMS * LINK_GAIN * 10 ** (-snr_db / 20)
        self.t, self.r = np.empty((2, antennas), complex)
        self.h = np.zeros((antennas, antennas), complex)
        # One antenna at a time, so that adding users at the end leaves the array as it was.
        for n in range(antennas):
            self.t[n], self.r[n] = np.exp(2j * np.pi * rng.random(2))
            self.h[n, :n] = self.h[:n, n] = LINK_GAIN * np.exp(2j * np.pi * rng.random(n))
        self.clocks: dict[str, int] = {}
        self._bursts: dict[tuple[int, int], Samples] = {}
        self._lock = threading.Lock()  # Each radio is called from its own thread.

    def transmit(self, antenna: int, start_sample: int, samples: Samples) -> None:
        with self._lock:
            passed = min(self.clocks.values())
            self._bursts = {key: burst for key, burst in self._bursts.items() if key[1] + len(burst) > passed}
            self._bursts[antenna, start_sample] = samples

    def receive(self, antenna: int, start_sample: int, count: int) -> Samples:
        with self._lock:
            # Sorted, because the rounding of a sum depends on its order, and the threads' order varies.
            bursts = sorted(self._bursts.items())
        signal, is_sending = np.zeros(count, complex), np.zeros(count, bool)
        for (sender, start), samples in bursts:
            offset = start - start_sample
            first, stop = max(offset, 0), min(offset + len(samples), count)
            if first < stop:
                signal[first:stop] += self.h[antenna, sender] * self.t[sender] * samples[first - offset : stop - offset]
                is_sending[first:stop] |= sender == antenna
        signal[is_sending] = 0
        # A generator for each capture, so that the noise does not depend on the threads' order either.
        rng = np.random.default_rng([self.seed, antenna, start_sample])
        noise = rng.normal(scale=self.noise_rms / np.sqrt(2), size=2 * count).view(complex)
        return (self.r[antenna] * signal + noise).astype(np.complex64)


class FlatRadio:
    def __init__(self, air: Air, request: RadioRequest, first_antenna: int) -> None:
        self._air, self._antennas = air, range(first_antenna, first_antenna + len(request.channels))
        self._rounds: deque[Round] = deque()
        self.facts = RadioFacts(
            passed={"install": "flat_radio", "devices": "simulated"},
            tx_gain_range_db=(-30, 10),
            rx_gain_range_db=(-30, 30),
        )
        self.settings = RadioSettings(
            name=request.name,
            driver=request.driver,
            channels=request.channels,
            carrier_hz=request.carrier_hz,
            sample_rate_hz=request.sample_rate_hz,
            tx_gain_db=request.tx_gain_db,
            rx_gain_db=request.rx_gain_db,
        )
        self.set_time(0)

    def last_pps_s(self) -> None:
        return None

    def set_time(self, time_s: float) -> None:
        self._air.clocks[self.settings.name] = round(time_s * self.settings.sample_rate_hz)
        self._zero_s = time.monotonic() - time_s

    def start(self) -> None:
        """There is nothing to tune."""

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        self.settings = msgspec.structs.replace(self.settings, tx_gain_db=tx_gain_db, rx_gain_db=rx_gain_db)

    def now(self) -> int:
        return self._air.clocks[self.settings.name]

    def seconds_until(self, sample: int) -> float:
        return self._zero_s + sample / self.settings.sample_rate_hz - time.monotonic()

    def listen(self, start_sample: int, count: int) -> None:
        self._rounds.append(Round(start_sample, count, is_late=start_sample < self.now()))

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        if start_sample < self.now():
            self._rounds[-1].is_late = True
        else:
            self._air.transmit(self._antennas[channel], start_sample, samples * 10 ** (self.settings.tx_gain_db / 20))

    def collect(self) -> Samples:
        if not self._rounds:
            raise RadioError(f"{self.settings.name} has no capture queued. Call listen before collect.")
        round_ = self._rounds.popleft()
        if round_.is_late:
            raise StreamError("late")
        capture = np.array([self._air.receive(one, round_.start_sample, round_.count) for one in self._antennas])
        self._air.clocks[self.settings.name] = round_.start_sample + round_.count
        capture *= 10 ** (self.settings.rx_gain_db / 20)
        return np.clip(capture.view(np.float32), -1, 1).view(np.complex64)

    def close(self) -> None:
        self._rounds.clear()


@DriverTraits(simulated_clock=True, options_model=Options)
def open_radios(requests: Sequence[RadioRequest], options: dict[str, Any]) -> list[FlatRadio]:
    counts = [len(request.channels) for request in requests]
    air = Air(sum(counts), options["seed"], options["snr_db"])
    return [FlatRadio(air, request, sum(counts[:index])) for index, request in enumerate(requests)]
