"""A virtual radio's transmit path, from the host's writes through its buffers to the amplifier, in real time.

Packets cross the link to the device in the order in which they were written, each when its channel's buffer has room.
So on a shared link, a packet that has to wait holds up the other channel's too. One that reaches the buffer after its
time is dropped and reported.
"""

import heapq
import threading
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from testbed_drivers.radio import Samples
from virtual_soapy.codes import END_BURST, HAS_TIME, NOT_SUPPORTED, TIME_ERROR, TIMEOUT, UNDERFLOW
from virtual_soapy.device import VirtualDevice
from virtual_soapy.room import CHANNELS

_USB_FRAMES = 16
_REPORT_DELAY_NS, _SLOW_REPORT_DELAY_NS = 100_000, 3_000_000
_IDLE_UNDERFLOW_NS = 100_000_000

Status = tuple[int, int, int, int]  # an error code or 0, flags, a time, a bit for the channel


@dataclass
class _OpenBurst:
    """A burst that is being written. `start` is in samples of true time.

    A `lost` burst never reaches the device, a `late` one misses its time, and writes to a `stalled` one time out.
    """

    start: int
    lost: bool
    late: bool
    stalled: bool
    packets: list[Samples] = field(default_factory=list)
    count: int = 0
    last_was_dropped: bool = False


@dataclass
class _HostLink:
    """The USB or Ethernet link to the device. `packets` has the arrival time and length of each packet in transit."""

    most_samples: int
    packets: deque[tuple[int, int]] = field(default_factory=deque)

    def free_at_ns(self, count: int, now_ns: int) -> int:
        while self.packets and self.packets[0][0] <= now_ns:
            self.packets.popleft()
        excess = sum(size for _, size in self.packets) + count - self.most_samples
        for arrives_ns, size in self.packets if excess > 0 else ():
            if (excess := excess - size) <= 0:
                return arrives_ns
        return now_ns


class VirtualTransmitter:
    """The transmit path of both channels. It reads the device arguments, so create it after the device is opened."""

    def __init__(self, device: VirtualDevice) -> None:
        self._device, self._room, family = device, device.room, device.family
        self.open_bursts: dict[int, _OpenBurst] = {}
        self._buffers = [deque[tuple[int, int]]() for _ in range(CHANNELS)]
        frames = int(device.args.get("num_send_frames", _USB_FRAMES))
        self._links = [_HostLink(frames * family.packet_samples) for _ in range(CHANNELS)]
        self._reports: list[list[tuple[int, Status]]] = [[] for _ in range(CHANNELS)]
        if family.channels_share_usb:
            self._links = self._links[:1] * CHANNELS
            # UHD's bridge to SoapySDR would report every channel as 0.
            if not device.is_under_uhd:
                self._reports = self._reports[:1] * CHANNELS
        self._reported = threading.Condition()
        self._channel_0_starts = deque[int]()
        self._underflowed_ns = self._room.now_ns()

    def write(self, channel: int, samples: Samples, flags: int, start: int | None, timeout_ns: int) -> int:
        """Accept a random number of `samples`, and return that number or an error code.

        `start` is the first sample's time in samples of true time, or None for a write with no time stamp.
        """
        device, room = self._device, self._room
        burst = self.open_bursts.get(channel)
        if burst is not None and start is not None and start != burst.start + burst.count:
            device.violate("began a burst inside another")
            burst = None
        if burst is None and start is None:
            device.violate("sent without a time")
            return len(samples)
        most = device.family.packet_samples
        taken = min(len(samples), int(device.rng.integers(most // 2, most + 1)))
        free_ns = self._links[channel].free_at_ns(taken, room.now_ns())
        if free_ns > room.now_ns() + timeout_ns or (burst is not None and burst.stalled and len(samples) > 1):
            room.sleep_until(room.now_ns() + timeout_ns)
            return TIMEOUT
        if free_ns > room.now_ns():
            room.sleep_until(free_ns)
        if burst is None:
            lost, late, stalled = (
                device.strikes_burst(fault, channel, start or 0) for fault in ("lost-burst", "late-burst", "stall")
            )
            burst = self.open_bursts[channel] = _OpenBurst(start or 0, lost, late, stalled)
            taken = taken // 2 if burst.stalled else taken
        self._pass_on(channel, burst, samples[:taken], is_timed=start is not None)
        if flags & END_BURST and taken == len(samples):
            self._finish(channel, burst)
            del self.open_bursts[channel]
        return taken

    def _pass_on(self, channel: int, burst: _OpenBurst, packet: Samples, is_timed: bool) -> None:
        room, link, buffer = self._room, self._links[channel], self._buffers[channel]
        due_ns, end_ns = (room.to_ns(burst.start + burst.count + n) for n in (0, len(packet)))
        while buffer and buffer[0][0] <= room.now_ns():
            buffer.popleft()
        arrives_ns = max(
            room.now_ns(), link.packets[-1][0] if link.packets else 0, self._buffer_free_ns(buffer, packet)
        )
        link.packets.append((arrives_ns, len(packet)))
        reached_ns = max(arrives_ns, buffer[-1][0] if buffer else 0, (due_ns + 1000) * burst.late)
        dropped = reached_ns > due_ns
        if not dropped:
            buffer.append((end_ns, len(packet)))
        elif not burst.lost and self._device.family.is_usrp:
            was_sending = burst.count > 0 and not burst.last_was_dropped
            self._report(channel, *((UNDERFLOW, due_ns) if was_sending else (TIME_ERROR, reached_ns)))
            # UHD itself gives every packet of a call its time, but its bridge passes on only the first.
            if not (is_timed or burst.stalled or self._device.is_under_uhd):
                self._device.violate("sent the rest of a late burst with no time, so outside its slot")
        burst.packets.append(packet * (not dropped))
        burst.count, burst.last_was_dropped = burst.count + len(packet), dropped

    def _buffer_free_ns(self, buffer: deque[tuple[int, int]], packet: Samples) -> int:
        """Return when `packet` will fit in `buffer`, which has the end time and length of each earlier packet."""
        free_samples = self._device.family.tx_buffer_samples - len(packet)
        for end_ns, size in reversed(buffer):
            if size > free_samples:
                return end_ns - self._room.to_ns(free_samples)
            free_samples -= size
        return 0

    def _finish(self, channel: int, burst: _OpenBurst) -> None:
        device, room, samples = self._device, self._room, np.concatenate(burst.packets)
        device.check_ready("tx", channel)
        if not np.all(np.abs(samples.view(np.float32)) <= 1):
            device.violate("sent samples that are not complex64 within full scale")
            return
        if samples[-1] != 0:
            device.violate("ended a burst without zeros, leaving the carrier on")
        if burst.lost or (burst.last_was_dropped and not samples.any()):
            return
        start = self._packet_time(channel, burst.start)
        start_ns, stop_ns = room.to_ns(start), room.to_ns(start + len(samples))
        if device.strikes_burst("underflow", channel, start):
            samples[len(samples) // 2 :] = 0
            self._report(channel, UNDERFLOW, (start_ns + stop_ns) // 2)
        room.transmit(CHANNELS * device.index + channel, start, self._amplified(channel, samples))
        device.bursts_sent, device.last_burst_ns = device.bursts_sent + 1, stop_ns
        device.gains_sent_db.add(float(device.chains["tx", channel]["gain"]))
        if not burst.last_was_dropped:
            self._report(channel, 0, stop_ns)

    def _packet_time(self, channel: int, start: int) -> int:
        """Return a burst's true start. A LimeSDR sends both channels' next bursts together, at channel 0's time."""
        if self._device.family.channels_share_packets:
            if channel == 0:
                self._channel_0_starts.append(start)
            elif self._channel_0_starts:
                return self._channel_0_starts.popleft()
        return start

    def _amplified(self, channel: int, samples: Samples) -> Samples:
        """Return the burst as it leaves the amplifier.

        The amplifier is on only while the FPGA takes samples, so the end of the delayed signal is cut off.
        Its gain settles as 1 - error exp(-t / time constant), with a different error for each chain.
        """
        family = self._device.family
        delayed = np.pad(samples, (family.tx_delay_samples, 0))[: len(samples)]
        if not family.amplifier_time_constant_s:
            return delayed
        rng = self._room.world.rng("amplifier", self._device.index, channel)
        error = 1 - rng.uniform(0.5, 0.7) * np.exp(1j * np.radians(rng.uniform(10, 20)))
        decay = np.exp(-np.arange(len(samples)) / (family.amplifier_time_constant_s * self._room.rate_hz))
        return (delayed * (1 - error * decay)).astype(np.complex64)

    def _report(self, channel: int, code: int, at_ns: int) -> None:
        if not self._device.family.acknowledges:
            return
        delay_ns = _SLOW_REPORT_DELAY_NS if self._device.strikes("slow-report", channel) else _REPORT_DELAY_NS
        # SoapyUHD's mask is UHD's `channel`: the device's own on a B2x0, and the position in the stream on the rest.
        mask = 1 << channel if self._reports[0] is self._reports[1] else 1
        status = (code, HAS_TIME | END_BURST * (code == 0), at_ns + self._device.ahead_ns, mask)
        with self._reported:
            heapq.heappush(self._reports[channel], (at_ns + delay_ns, status))
            self._reported.notify_all()

    def status(self, channel: int, timeout_ns: int) -> Status:
        room, family, reports = self._room, self._device.family, self._reports[channel]
        deadline_ns = room.now_ns() + timeout_ns
        if family.channels_share_packets:
            # Its host library counts an underflow whenever it has waited this long for samples.
            room.sleep_until(min(due_ns := self._underflowed_ns + _IDLE_UNDERFLOW_NS, deadline_ns))
            if room.now_ns() < due_ns:
                return TIMEOUT, 0, 0, 0
            self._underflowed_ns = room.now_ns()
            return UNDERFLOW, HAS_TIME, room.now_ns() + self._device.ahead_ns, 0
        if not family.acknowledges:
            return NOT_SUPPORTED, 0, 0, 0
        with self._reported:
            while not (reports and reports[0][0] <= room.now_ns()):
                if room.now_ns() >= deadline_ns:
                    return TIMEOUT, 0, 0, 0
                self._reported.wait((min(reports[0][0] if reports else deadline_ns, deadline_ns) - room.now_ns()) / 1e9)
            return heapq.heappop(reports)[1]
