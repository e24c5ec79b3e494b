"""A `Device` of someone's own, with only the methods and arguments that it must have."""

import threading
import time

import numpy as np
import pytest

from testbed.simulation.labs import simulated_lab
from testbed_drivers.hardware.device import Chunk, Traits
from testbed_drivers.hardware.timed import open_timed
from testbed_drivers.radio import StreamError


class Counter:
    """Each sample's value is its own time in samples, and its stamps are `late_samples` after the command."""

    traits = Traits("Counter", "none", False, 1, 8)

    def __init__(self, rate_hz, late_samples):
        self._rate_hz, self._late, self._zero_s = rate_hz, late_samples, time.monotonic()
        self._settings, self._commands, self.writes = {}, [], []

    def _ignore(self, *_):
        return None

    set_clock_source = set_time_source = reference_locked = lo_locked = set_rate = hold_still = _ignore
    set_time = open_streams = report = close = _ignore

    def channel_count(self, direction):
        return 2

    def rate_hz(self, direction, channel):
        return self._rate_hz

    def ports(self, direction, channel):
        return ["TX/RX"]

    def set_port(self, direction, channel, name):
        return name

    def gain_range_db(self, direction, channel):
        return 0, 10

    def set_gain(self, direction, channel, gain_db):
        return gain_db

    def tune(self, direction, channel, carrier_hz):
        self._settings[direction, channel] = carrier_hz

    def tuning_hz(self, direction, channel):
        return self._settings[direction, channel], 0.0

    def now_ns(self):
        return round(1e9 * (time.monotonic() - self._zero_s))

    def last_pps_ns(self):
        return 0

    def request(self, time_ns, count):
        self._commands.append((round(time_ns * self._rate_hz / 1e9) + self._late, count))

    def read(self, most, timeout_s):
        first, count = self._commands.pop(0)
        time.sleep(max((first + count) / self._rate_hz - self.now_ns() / 1e9, 0))
        samples = np.tile(first + np.arange(count), (2, 1)).astype(np.complex64)
        return Chunk(samples, round(first * 1e9 / self._rate_hz), None)

    def write(self, channel, samples, time_ns, timeout_s):
        self.writes.append((time_ns, len(samples), threading.current_thread()))
        return min(len(samples), 6000)


def started(late_samples=0, rate_hz=1e6):
    device = Counter(rate_hz, late_samples)
    (radio,) = open_timed(simulated_lab(1, 2, scheme="round-robin").requests(1), lambda request, hardware: device)
    radio.start()
    return device, radio


@pytest.mark.parametrize(
    ("late_samples", "shift"), [(0, 0), (13, 0), (-3, 0), (7.125, 0.125), (7.875, -0.125), (7.5, -0.5), (-2.5, -0.5)]
)
@pytest.mark.parametrize("rate_hz", [1e6, 0.96e6])
def test_a_capture_is_placed_at_the_sample_nearest_to_its_stamp(late_samples, shift, rate_hz):
    _, radio = started(late_samples, rate_hz)
    first = radio.now() + 200_000
    starts = [first + 1001 * n for n in range(4)]
    for start in starts:
        radio.listen(start, 50)
    for start in starts:
        assert (radio.collect()[1].real == start + np.arange(50) + shift).all()


def test_its_bursts_are_written_whole_with_one_time_and_from_the_callers_thread():
    device, radio = started()
    radio.listen(start := radio.now() + 300_000, 50)
    radio.send(0, start, np.ones(10_000) / 2)
    radio.collect()
    assert device.writes == [
        (1000 * start, 10_032, threading.current_thread()),
        (None, 4032, threading.current_thread()),
    ]


def test_captures_or_bursts_that_overlap_are_named():
    _, radio = started()
    radio.listen(start := radio.now() + 300_000, 50)
    radio.listen(start + 50, 50)
    radio.listen(start + 1000, 50)
    for later in (0, 110):
        radio.send(1, start + later, np.ones(100) / 2)
    radio.collect()
    for fault in ("captures overlap", "bursts overlap on channel 1"):
        with pytest.raises(StreamError, match=fault):
            radio.collect()
