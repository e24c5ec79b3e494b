"""Timed bursts and captures on a device, with every way in which they go wrong turned into a named fault."""

import time
from collections import deque
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from testbed_drivers.hardware.device import Chunk, Device, Report
from testbed_drivers.radio import Samples, StreamError

# How long after its time a capture or an acknowledgement may take to reach the host.
_TRANSPORT_S = 0.5
# A device that has never acknowledged a burst gets only this long to complain.
_UNACKNOWLEDGED_S = 0.005
# An unsupported status call can supply events for ever.
_MOST_REPORTS = 256


class Clock:
    """The device's clock in samples, followed on the host's between readings."""

    def __init__(self, device: Device, rate_hz: float) -> None:
        self._device = device
        self._ns_per_sample = 10**9 / Fraction(rate_hz)
        self._zero_s = 0.0

    def to_ns(self, sample: int) -> int:
        return round(sample * self._ns_per_sample)

    def to_sample(self, time_ns: int) -> int:
        return round(time_ns / self._ns_per_sample)

    def read(self) -> int:
        time_ns = self._device.now_ns()
        # Taken after the reading, so that a slow one errs towards waiting too long.
        self._zero_s = time.monotonic() - time_ns / 1e9
        return self.to_sample(time_ns)

    def seconds_until(self, sample: int) -> float:
        return self._zero_s + self.to_ns(sample) / 1e9 - time.monotonic()


@dataclass(eq=False)
class _Round:
    """The device captures `lead` more samples at the front than were asked for, to start on its time grid."""

    start: int
    stop: int
    lead: int
    requested: bool = False
    fault: str | None = None


@dataclass(frozen=True)
class _Burst:
    start: int
    stop: int
    round: _Round | None


@dataclass
class _Transmitter:
    unanswered: deque[_Burst] = field(default_factory=deque)
    acknowledges: bool = False


class Streams:
    def __init__(
        self, device: Device, clock: Clock, channels: tuple[int, ...], grid: int, padding: int, depth: int
    ) -> None:
        self._device, self._clock, self._channels = device, clock, channels
        self._grid, self._padding, self._depth = grid, padding, depth
        self._rounds: deque[_Round] = deque()
        self._transmitters = {channel: _Transmitter() for channel in channels}
        self._read_ahead: Chunk | None = None

    def __len__(self) -> int:
        return len(self._rounds)

    def listen(self, start_sample: int, count: int) -> None:
        lead = start_sample % self._grid
        self._rounds.append(_Round(start_sample - lead, start_sample + count, lead))
        self._request_captures()

    def _request_captures(self) -> None:
        for round_ in list(self._rounds)[: self._depth]:
            if not round_.requested and round_.fault is None:
                if self._clock.seconds_until(round_.start) <= 0:
                    round_.fault = "late"
                else:
                    self._device.request(self._clock.to_ns(round_.start), round_.stop - round_.start)
                    round_.requested = True

    def send(self, index: int, start_sample: int, samples: Samples) -> None:
        channel, round_ = self._channels[index], self._rounds[-1] if self._rounds else None
        lead = start_sample % self._grid
        # Neither binding checks types or strides. The zeros at the end turn the carrier off.
        padded = np.pad(samples.astype(np.complex64), (lead, self._padding))
        burst = _Burst(start_sample - lead, start_sample - lead + len(padded), round_)
        # Some devices send a late burst at once, outside its slot.
        if self._clock.seconds_until(burst.start) <= 0:
            self._spoil(burst, "late")
            return
        sent = 0
        while sent < len(padded):
            timeout_s = max(self._clock.seconds_until(burst.stop), 0) + _TRANSPORT_S
            taken = self._device.write(
                channel, padded[sent:], None if sent else self._clock.to_ns(burst.start), timeout_s
            )
            if taken == 0:
                self._spoil(burst, "transmit timeout")
                if sent:
                    self._device.write(channel, padded[-1:], None, _TRANSPORT_S)  # Never leave a burst open.
                return
            sent += taken
        self._transmitters[channel].unanswered.append(burst)

    @staticmethod
    def _spoil(burst: _Burst, fault: str) -> None:
        if burst.round is not None:
            burst.round.fault = burst.round.fault or fault

    def collect(self) -> Samples:
        round_ = self._rounds[0]
        samples = np.zeros((len(self._channels), round_.stop - round_.start), dtype=np.complex64)
        fault = self._read_into(samples, round_) if round_.requested else None
        self._rounds.popleft()
        self._request_captures()
        for channel, transmitter in self._transmitters.items():
            self._hear_reports(channel, transmitter, round_)
        if fault := round_.fault or fault:
            raise StreamError(fault)
        if not samples.any(axis=1).all():
            raise StreamError("all zeros")
        return np.ascontiguousarray(samples[:, round_.lead :])

    def _read_into(self, samples: Samples, round_: _Round) -> str | None:
        """The fault, if any. What a spoiled capture leaves unread is skipped by the next one."""
        filled, count = 0, samples.shape[1]
        deadline_s = time.monotonic() + max(self._clock.seconds_until(round_.stop), 0) + _TRANSPORT_S
        while filled < count:
            chunk, self._read_ahead = self._read_ahead, None
            chunk = chunk or self._device.read(count - filled, max(deadline_s - time.monotonic(), 0.01))
            if chunk.fault is not None:
                return chunk.fault
            if size := min(chunk.samples.shape[1], count - filled):
                if chunk.time_ns is None:
                    return "no timestamp"
                first = self._clock.to_sample(chunk.time_ns)
                if first == round_.start + filled:
                    samples[:, filled : filled + size] = chunk.samples[:, :size]
                    filled += size
                    deadline_s = max(deadline_s, time.monotonic() + _TRANSPORT_S)
                    continue
                if first >= round_.stop:
                    self._read_ahead = chunk
                    return "timestamp gap" if filled else "capture missing"
                if first >= round_.start:
                    return "timestamp gap"
            if time.monotonic() > deadline_s:
                return "timeout"
        return None

    def _hear_reports(self, channel: int, transmitter: _Transmitter, round_: _Round) -> None:
        """A late burst is taken in full like any other; only these reports tell."""
        unanswered = transmitter.unanswered
        for _ in range(_MOST_REPORTS):
            mine = [burst for burst in unanswered if burst.round is round_]
            patience_s = _TRANSPORT_S if transmitter.acknowledges else _UNACKNOWLEDGED_S
            timeout_s = max(self._clock.seconds_until(mine[-1].stop), 0) + patience_s if mine else 0
            if (report := self._device.report(channel, timeout_s)) is None:
                break
            self._settle(transmitter, report)
        while unanswered and (unanswered[0].round is round_ or unanswered[0].stop < round_.start):
            if (burst := unanswered.popleft()) and transmitter.acknowledges:
                self._spoil(burst, "burst not acknowledged")

    def _settle(self, transmitter: _Transmitter, report: Report) -> None:
        """A report concerns bursts that had begun by its time. A fault with no time may concern any."""
        unanswered = transmitter.unanswered
        transmitter.acknowledges |= report.fault is None
        if report.time_ns is not None:
            concerned = sum(burst.start <= self._clock.to_sample(report.time_ns) for burst in unanswered)
        else:
            concerned = len(unanswered) if report.fault else min(len(unanswered), 1)
        for remaining in range(concerned, 0, -1):
            burst = unanswered.popleft()
            if report.fault is not None or remaining > 1:
                self._spoil(burst, report.fault or "burst not acknowledged")
