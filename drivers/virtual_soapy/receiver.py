"""A virtual radio's receive stream: timed commands in, packets with time stamps out, in real time."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed_drivers.radio import Samples
from virtual_soapy.codes import END_BURST, HAS_TIME, OVERFLOW, TIME_ERROR, TIMEOUT
from virtual_soapy.device import VirtualDevice

MOST_PACKET_SAMPLES = 400
_FIRST_STAMP_LATE_SAMPLES = 48
_INTERPOLATION_MARGIN = 64
_NOTHING = np.zeros((0, 0), dtype=np.complex64)

Packet = tuple[int, int, float, Samples]  # a count or an error code, flags, the first sample's time, [channel, sample]


@dataclass
class _Capture:
    """A queued receive command. It starts at sample `stamp` of the device's clock, and `true_start` of true time."""

    stamp: float
    true_start: float
    count: int
    late: bool
    packets: deque[Packet] | None = None


class VirtualReceiver:
    """One receive stream, with its queue of timed commands.

    `wait_for_air(n)` blocks until the bursts that start before sample n of true time have been written in full.
    """

    def __init__(self, device: VirtualDevice, channels: list[int], wait_for_air: Callable[[int], None]) -> None:
        self._device, self._room, self.channels, self._wait_for_air = device, device.room, channels, wait_for_air
        self.captures: deque[_Capture] = deque()
        self._in_filters = np.zeros((len(channels), device.family.unsettled_samples), dtype=np.complex64)
        self._is_first, self._owes_late_error = True, False

    def command(self, start: int, count: int) -> None:
        device, room = self._device, self._room
        if len(self.captures) >= device.family.queued_captures:
            device.violate("overfilled the queue of receive commands")
            self.captures.pop()
        for channel in self.channels:
            device.check_ready("rx", channel)
        now = room.to_sample(room.now_ns())
        true_start = start - room.to_sample(device.ahead_ns) if device.family.obeys_time else now
        # A command runs only when the one before it has ended.
        free = max([now, *(one.true_start + one.count for one in self.captures if not one.late)])
        late = true_start < free or device.strikes("late-capture")
        stamp_late = device.stamp_late_samples() + 0.25 * device.strikes("stamp-jitter")
        if self._is_first and stamp_late:
            stamp_late = _FIRST_STAMP_LATE_SAMPLES
        self._is_first = False
        if late and device.family.late_capture == "at a timeout":
            self._owes_late_error = True
        elif not device.strikes("lost-capture"):
            self.captures.append(_Capture(start + stamp_late, true_start + stamp_late, count, late))

    def read(self, most: int, timeout_ns: int) -> tuple[int, int, int, Samples]:
        room = self._room
        deadline_ns = room.now_ns() + timeout_ns
        capture = self.captures[0] if self.captures else None
        if capture is None or (due_ns := room.to_ns(capture.true_start + capture.count)) > deadline_ns:
            room.sleep_until(deadline_ns)
            owed, self._owes_late_error = self._owes_late_error, False
            return TIME_ERROR if owed else TIMEOUT, 0, 0, _NOTHING
        if capture.packets is None:
            room.sleep_until(due_ns)
            capture.packets = self._packets(capture)
        status, flags, first, samples = capture.packets.popleft()
        if status > most:
            capture.packets.appendleft((status - most, flags, first + most, samples[:, most:]))
            status, flags, samples = most, HAS_TIME, samples[:, :most]
        if status == OVERFLOW and self._device.family.is_usrp:
            self.captures.clear()  # UHD stops the radio, which drops every queued command.
        elif not capture.packets:
            self.captures.popleft()
        return status, flags, room.to_ns(first), samples

    def _packets(self, capture: _Capture) -> deque[Packet]:
        device = self._device
        if capture.late:
            errors = len(self.channels) if device.family.late_capture == "on each channel" else 1
            return deque([(TIME_ERROR, 0, 0, _NOTHING)] * errors)
        samples = self._converted(capture)
        if device.strikes("zeros"):
            samples[-1] = 0
        edges = [0]
        while edges[-1] < capture.count:
            size = int(device.rng.integers(MOST_PACKET_SAMPLES // 2, MOST_PACKET_SAMPLES + 1))
            edges.append(min(edges[-1] + size, capture.count))
        packets = deque[Packet](
            (
                stop - first,
                HAS_TIME | END_BURST * (stop == capture.count),
                capture.stamp + first,
                samples[:, first:stop],
            )
            for first, stop in itertools.pairwise(edges)
        )
        if len(packets) > 2 and device.strikes("overflow"):
            packets[1] = (OVERFLOW, 0, 0, _NOTHING)
        elif len(packets) > 2 and device.strikes("gap"):
            del packets[1]
        return packets

    def _converted(self, capture: _Capture) -> Samples:
        """Return the down-converter's output [channel, sample]. It begins with what the filters last held."""
        family, count = self._device.family, capture.count
        start, fraction = divmod(capture.true_start - family.rx_delay_samples, 1)
        margin = _INTERPOLATION_MARGIN * bool(fraction)
        self._wait_for_air(int(start) + count + margin)
        heard = self._room.receive(self._device.index, int(start) - margin, count + 2 * margin)[self.channels]
        if fraction:
            advance = np.exp(2j * np.pi * fraction * np.fft.fftfreq(heard.shape[1]))
            heard = np.fft.ifft(np.fft.fft(heard) * advance)[:, margin:-margin].astype(np.complex64)
        unsettled = min(family.unsettled_samples, count)
        held = self._in_filters[:, :unsettled]
        if family.filters_keep_samples:
            self._in_filters = np.hstack([self._in_filters, heard])[:, -family.unsettled_samples :]
        heard[:, :unsettled] = held
        return heard
