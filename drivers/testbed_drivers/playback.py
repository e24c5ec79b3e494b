"""Radios that play captures rendered in advance, at the pace of the wall clock, for `testbed bench loop`. Private.

The option `folder` holds NAME.npy [round, channel, sample] for each radio, and `period_samples` is the rounds' period.
The rounds repeat without end. Bursts go nowhere, but a burst or a capture that is ordered after its time is `late`.
"""

import cmath
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed_drivers.radio import RadioError, RadioFacts, RadioRequest, RadioSettings, Samples, StreamError


@dataclass
class _Queued:
    """A capture. `stop_sample` is the end of it or of its last burst, whichever is later."""

    start_sample: int
    count: int
    stop_sample: int
    is_late: bool


class PlaybackRadio:
    def __init__(self, request: RadioRequest, captures: Samples, period_samples: int) -> None:
        self._captures, self._period_samples = captures, period_samples
        self._queued: deque[_Queued] = deque()
        self._first_sample: int | None = None
        self.facts = RadioFacts(passed={}, tx_gain_range_db=(0, 0), rx_gain_range_db=(0, 0))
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
        self._zero_s = time.monotonic() - time_s

    def start(self) -> None:
        """There is nothing to tune."""

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        raise RadioError("Captures that were rendered in advance have fixed gains.")

    def now(self) -> int:
        return round((time.monotonic() - self._zero_s) * self.settings.sample_rate_hz)

    def seconds_until(self, sample: int) -> float:
        return self._zero_s + sample / self.settings.sample_rate_hz - time.monotonic()

    def listen(self, start_sample: int, count: int) -> None:
        self._queued.append(_Queued(start_sample, count, start_sample + count, start_sample < self.now()))

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        queued = self._queued[-1]
        queued.stop_sample = max(queued.stop_sample, start_sample + len(samples))
        queued.is_late |= start_sample < self.now()

    def collect(self) -> Samples:
        queued = self._queued.popleft()
        if (left_s := self.seconds_until(queued.stop_sample)) > 0:
            time.sleep(left_s)
        if queued.is_late:
            raise StreamError("late")
        lap, index = divmod(queued.start_sample // self._period_samples, len(self._captures))
        if queued.count == self._captures.shape[2]:
            self._first_sample = queued.start_sample if self._first_sample is None else self._first_sample
            if (queued.start_sample - self._first_sample) % self._period_samples:
                raise StreamError("between the rendered rounds")
        # A capture that repeated exactly would count as frozen. Its first sample is only noise.
        self._captures[index, :, 0] = 1e-3 * cmath.exp(1j * lap)
        return self._captures[index, :, : queued.count]

    def close(self) -> None:
        self._queued.clear()


def open_radios(requests: Sequence[RadioRequest], options: dict[str, Any]) -> list[PlaybackRadio]:
    folder = Path(options["folder"])
    return [PlaybackRadio(one, np.load(folder / f"{one.name}.npy"), options["period_samples"]) for one in requests]
