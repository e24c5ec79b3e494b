"""A virtual radio's streams. A request from `plugin.cpp` calls the public method of the same name.

Its arguments arrive as strings. `FAULTS` lists the faults that can be injected. A transmit fault occurs on either
channel, unless its name ends in a channel number, as in "lost-burst 1".
"""

import itertools
from collections.abc import Callable

from testbed_drivers.radio import Samples
from virtual_soapy.codes import END_BURST, HAS_TIME, NOT_SUPPORTED
from virtual_soapy.device import Refusal, VirtualDevice
from virtual_soapy.receiver import MOST_PACKET_SAMPLES, VirtualReceiver
from virtual_soapy.transmitter import Status, VirtualTransmitter

FAULTS = (
    *("late-capture", "overflow", "gap", "zeros", "lost-capture", "stamp-jitter"),
    *("late-burst", "underflow", "lost-burst", "stall", "slow-report"),
)


class VirtualStreams:
    """The streams of a device, from its opening to its release. `wait_for_air` is as for `VirtualReceiver`."""

    def __init__(self, device: VirtualDevice, wait_for_air: Callable[[int], None]) -> None:
        self._device, self._room, self._wait_for_air = device, device.room, wait_for_air
        self._transmitter = VirtualTransmitter(device)
        self._tx_channels: dict[str, int] = {}
        self._receivers: dict[str, VirtualReceiver] = {}
        self._names = map(str, itertools.count())

    def oldest_capture(self) -> int | None:
        receivers = list(self._receivers.values())
        return min((int(capture.true_start) for one in receivers for capture in list(one.captures)), default=None)

    def is_still_writing(self, before_sample: int) -> bool:
        return any(
            burst.start < before_sample and not burst.stalled for burst in list(self._transmitter.open_bursts.values())
        )

    def drop_all(self, orderly: bool) -> None:
        if (self._tx_channels or self._receivers) and orderly:
            self._device.violate("released before its streams")
        for held in (self._tx_channels, self._receivers, self._transmitter.open_bursts):
            held.clear()

    def setup_stream(self, way: str, sample_format: str, listed: str) -> tuple[str, int]:
        device, channels = self._device, [int(channel) for channel in listed.split(",")]
        if sample_format != "CF32" or max(channels) >= device.channels(way):
            raise Refusal(f"no {sample_format} stream on channels {listed}")
        if way == "tx" and len(channels) > 1:
            raise Refusal("a shared transmit stream takes every receiver off its antenna")
        chains = len(channels) + len(self._tx_channels) + sum(len(one.channels) for one in self._receivers.values())
        if device.family.refuses_three_chains and chains == 3:
            raise Refusal("three active chains are not possible")
        if device.has_streamed:
            device.violate("made a stream after streaming began")
        if device.family.streams_reset_time:
            device.lose_time()
        name = next(self._names)
        if way == "rx":
            self._receivers[name] = VirtualReceiver(device, channels, self._wait_for_air)
            return name, MOST_PACKET_SAMPLES
        self._tx_channels[name] = channels[0]
        if device.family.one_transmit_state:
            self._tx_channels = dict.fromkeys(self._tx_channels, channels[0])
        return name, device.family.packet_samples

    def close_stream(self, name: str) -> None:
        self._receivers.pop(name, None)
        if self._tx_channels.pop(name, None) in self._transmitter.open_bursts:
            self._device.violate("left a burst open")

    def _on_grid(self, time_ns: str) -> int:
        sample = self._room.to_sample(int(time_ns))
        if off_grid := sample % self._device.family.time_grid_samples:
            self._device.violate("used a time off the tick grid")
        return sample - off_grid

    def activate(self, name: str, flags: str, time_ns: str, count: str) -> int:
        if (receiver := self._receivers.get(name)) is None:
            return 0
        if not int(flags) & HAS_TIME and len(receiver.channels) > 1:
            raise Refusal("an untimed start on several channels cannot be aligned")
        if not self._device.family.clocks or not int(flags) & END_BURST:
            return NOT_SUPPORTED
        receiver.command(self._on_grid(time_ns), int(count))
        return 0

    def read(self, name: str, most: str, timeout_us: str) -> tuple[int, int, int, Samples]:
        return self._receivers[name].read(int(most), 1000 * int(timeout_us))

    def write(self, name: str, flags: str, time_ns: str, timeout_us: str, samples: Samples) -> int:
        channel, start = self._tx_channels[name], None
        if int(flags) & HAS_TIME:
            # Only a burst's start has to lie on the grid.
            is_open = channel in self._transmitter.open_bursts
            start = self._room.to_sample(int(time_ns)) if is_open else self._on_grid(time_ns)
            start -= self._room.to_sample(self._device.ahead_ns)
        return self._transmitter.write(channel, samples, int(flags), start, 1000 * int(timeout_us))

    def status(self, name: str, timeout_us: str) -> Status:
        return self._transmitter.status(self._tx_channels[name], 1000 * int(timeout_us))
