"""A virtual radio's streams, in wall time. Each public method is a verb of the plug-in, and takes its words.

Reads and writes come up short at random. The faults that can be injected are in `FAULTS`.
"""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from testbed_drivers.radio import Samples
from virtual_soapy.device import Device, Refusal
from virtual_soapy.room import CHANNELS

FAULTS = ("late-capture", "overflow", "gap", "zeros", "lost-capture", "late-burst", "underflow", "lost-burst", "stall")

# From SoapySDR's Constants.h and Errors.h.
_END_BURST, _HAS_TIME = 1 << 1, 1 << 2
_TIMEOUT, _OVERFLOW, _NOT_SUPPORTED, _TIME_ERROR, _UNDERFLOW = -1, -4, -5, -6, -7
_MTU = 400
_NOTHING = np.zeros((0, 0), dtype=np.complex64)

Result = tuple[int, int, int]  # a count or an error code, flags, a time


@dataclass
class _Capture:
    """`start` is on the device's clock, `true_start` in the room's samples."""

    start: int
    true_start: int
    count: int
    late: bool
    packets: deque[tuple[Result, Samples]] | None = None


@dataclass
class _Stream:
    way: str
    channels: list[int]
    captures: deque[_Capture] = field(default_factory=deque)
    burst: list[Samples] = field(default_factory=list)
    burst_ns: int = 0
    reports: list[tuple[int, Result]] = field(default_factory=list)


class Streams:
    def __init__(self, device: Device) -> None:
        self._device, self._room = device, device.room
        self._streams: dict[str, _Stream] = {}
        self._names = map(str, itertools.count())

    def oldest_capture(self) -> int | None:
        starts = [capture.true_start for stream in list(self._streams.values()) for capture in list(stream.captures)]
        return min(starts, default=None)

    def drop_all(self, orderly: bool) -> None:
        if self._streams and orderly:
            self._device.violate("released before its streams")
        self._streams.clear()

    def setup_stream(self, way: str, sample_format: str, channels: str, options: str) -> tuple[str, int]:
        device, stream = self._device, _Stream(way, [int(channel) for channel in channels.split(",")])
        if sample_format != "CF32" or max(stream.channels) >= device.channels(way):
            raise Refusal(f"no {sample_format} stream on channels {channels}")
        if way == "tx" and len(stream.channels) > 1:
            raise Refusal("a shared transmit stream takes every receiver off its antenna")
        if device.family.refuses_three_chains and sum(len(s.channels) for s in (stream, *self._streams.values())) == 3:
            raise Refusal("three active chains are not possible")
        if device.family.needed_stream_arg not in (None, *options.split(",")):
            device.violate(f"streams without {device.family.needed_stream_arg}")
        if device.has_streamed:
            device.violate("made a stream after streaming began")
        if device.family.streams_reset_time:
            device.lose_time()
        self._streams[name := next(self._names)] = stream
        return name, _MTU

    def close_stream(self, name: str) -> None:
        if self._streams.pop(name).burst:
            self._device.violate("left a burst open")

    def _on_grid(self, time_ns: int) -> int:
        sample = self._room.to_sample(time_ns)
        if off_grid := sample % self._device.family.time_grid_samples:
            self._device.violate("used a time off the tick grid")
        return sample - off_grid

    def activate(self, name: str, flags: str, time_ns: str, count: str) -> int:
        device, stream = self._device, self._streams[name]
        if stream.way == "tx":
            return 0
        if not int(flags) & _HAS_TIME and len(stream.channels) > 1:
            raise Refusal("an untimed start on several channels cannot be aligned")
        if not device.family.clocks or not int(flags) & _END_BURST:
            return _NOT_SUPPORTED
        if len(stream.captures) >= device.family.queued_captures:
            device.violate("overfilled the queue of receive commands")
            stream.captures.pop()
        for channel in stream.channels:
            device.check_ready("rx", channel)
        start = self._on_grid(int(time_ns))
        ahead = self._room.to_sample(device.ahead_ns)
        now = self._room.to_sample(self._room.now_ns())
        true_start = start - ahead if device.family.obeys_time else now
        if not device.strikes("lost-capture"):
            stream.captures.append(_Capture(start, true_start, int(count), true_start < now))
        return 0

    def read(self, name: str, most: str, timeout_us: str) -> tuple[int, int, int, Samples]:
        room, stream = self._room, self._streams[name]
        deadline_ns = room.now_ns() + 1000 * int(timeout_us)
        capture = stream.captures[0] if stream.captures else None
        if capture is None or (due_ns := room.to_ns(capture.true_start + capture.count)) > deadline_ns:
            room.sleep_until(deadline_ns)
            return _TIMEOUT, 0, 0, _NOTHING
        if capture.packets is None:
            room.sleep_until(due_ns)
            capture.packets = self._packets(stream, capture)
        (status, flags, first), samples = capture.packets.popleft()
        if status > int(most):
            capture.packets.appendleft(((status - int(most), flags, first + int(most)), samples[:, int(most) :]))
            status, flags, samples = int(most), _HAS_TIME, samples[:, : int(most)]
        if not capture.packets:
            stream.captures.popleft()
        return status, flags, room.to_ns(first), samples

    def _packets(self, stream: _Stream, capture: _Capture) -> deque[tuple[Result, Samples]]:
        device = self._device
        if capture.late or device.strikes("late-capture"):
            return deque([((_TIME_ERROR, 0, 0), _NOTHING)])
        samples = self._room.air.receive(device.index, capture.true_start, capture.count)[stream.channels]
        if device.strikes("zeros"):
            samples[-1] = 0
        edges = [0]
        while edges[-1] < capture.count:
            edges.append(min(edges[-1] + int(device.rng.integers(_MTU // 2, _MTU + 1)), capture.count))
        packets = deque(
            (
                (stop - first, _HAS_TIME | _END_BURST * (stop == capture.count), capture.start + first),
                samples[:, first:stop],
            )
            for first, stop in itertools.pairwise(edges)
        )
        if len(packets) > 2 and device.strikes("overflow"):
            packets[1] = ((_OVERFLOW, 0, 0), _NOTHING)
        elif len(packets) > 2 and device.strikes("gap"):
            del packets[1]
        return packets

    def write(self, name: str, flags: str, time_ns: str, samples: Samples) -> int:
        device, stream = self._device, self._streams[name]
        if stream.burst and len(samples) > 1 and device.faults["stall"]:
            return _TIMEOUT
        if int(flags) & _HAS_TIME:
            if stream.burst:
                device.violate("began a burst inside another")
            stream.burst, stream.burst_ns = [], int(time_ns)
        elif not stream.burst:
            device.violate("sent without a time")
            return len(samples)
        taken = min(len(samples), int(device.rng.integers(_MTU // 2, _MTU + 1)))
        stream.burst.append(samples[:taken])
        if int(flags) & _END_BURST and taken == len(samples):
            device.strikes("stall")
            self._transmit(stream, np.concatenate(stream.burst))
            stream.burst = []
        return taken

    def _transmit(self, stream: _Stream, samples: Samples) -> None:
        device, room, channel = self._device, self._room, stream.channels[0]
        device.check_ready("tx", channel)
        if not np.all(np.abs(samples.view(np.float32)) <= 1):
            device.violate("sent samples that are not complex64 within full scale")
            return
        if samples[-1] != 0:
            device.violate("ended a burst without zeros, leaving the carrier on")
        ahead_ns = device.ahead_ns
        start = self._on_grid(stream.burst_ns) - room.to_sample(ahead_ns)
        start_ns, stop_ns = room.to_ns(start), room.to_ns(start + len(samples))

        def report(status: int, at_ns: int) -> None:
            flags = _HAS_TIME | _END_BURST * (status == 0)
            heapq.heappush(stream.reports, (at_ns, (status, flags, at_ns + ahead_ns)))

        if device.strikes("lost-burst"):
            return
        if start_ns < room.now_ns() or device.strikes("late-burst"):
            for _ in range(0, len(samples), _MTU):  # A USRP complains of every packet.
                report(_TIME_ERROR, max(room.now_ns(), start_ns + 1000))
            return
        if device.strikes("underflow"):
            samples[len(samples) // 2 :] = 0
            report(_UNDERFLOW, (start_ns + stop_ns) // 2)
        room.air.transmit(CHANNELS * device.index + channel, start, samples)
        device.bursts_sent, device.last_burst_ns = device.bursts_sent + 1, stop_ns
        device.gains_sent_db.add(float(device.chains["tx", channel]["gain"]))
        report(0, stop_ns)

    def status(self, name: str, timeout_us: str) -> Result:
        reports = self._streams[name].reports
        if not self._device.family.acknowledges:
            reports.clear()
            return _NOT_SUPPORTED, 0, 0
        deadline_ns = self._room.now_ns() + 1000 * int(timeout_us)
        if not reports or reports[0][0] > deadline_ns:
            self._room.sleep_until(deadline_ns)
            return _TIMEOUT, 0, 0
        self._room.sleep_until(reports[0][0])
        return heapq.heappop(reports)[1]
