"""Timed captures on a device, with every way in which they go wrong turned into a named fault.

No vendor promises that a capture begins at the time of its command, or that its first samples are good. So each is
asked for early and with samples to spare, placed by its time stamps, and trimmed.
"""

import math
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from testbed_drivers.hardware.clock import Clock
from testbed_drivers.hardware.device import TRANSPORT_S, Chunk, Device
from testbed_drivers.radio import Samples

# A down-converter's filters begin with zeros, or with the end of the last capture. Three half-bands hold under 48.
_UNSETTLED_SAMPLES = 64
# On each side of a capture, until the stamps have been measured.
_UNMEASURED_SPARE_SAMPLES = 1024
# Both bindings give times in whole nanoseconds.
_STAMP_RESOLUTION_S = 2e-9
# A shift of this many samples rotates the band's edge by about a degree.
_HARMLESS_SHIFT_SAMPLES = 0.01
# Reads are short, because an RFNoC radio tells of a late command only when one times out.
_READ_S = 0.02
_AFTER_ERROR_S = 0.1


@dataclass(eq=False)
class QueuedRound:
    """A capture of the samples in `wanted`, and the bursts that go with it.

    `commanded` is what the device was asked for. `error` is one that it has reported, perhaps of an earlier round.
    """

    wanted: range
    commanded: range | None = None
    fault: str | None = None
    fault_channel: int | None = None
    error: str | None = None

    def spoil(self, fault: str, channel: int | None = None) -> None:
        """The first fault stands. `channel` is that of a burst."""
        if self.fault is None:
            self.fault, self.fault_channel = fault, channel


class Captures:
    """A device's queue of timed captures, oldest first.

    `stamp_offset_samples` is how long after its command the newest whole capture was stamped.
    """

    def __init__(self, device: Device, clock: Clock, channels: int, grid: int, depth: int) -> None:
        self._device, self._clock, self._channels, self._grid = device, clock, channels, grid
        # Half of the device's queue is kept free for repeating the commands after an overflow.
        self._can_repeat = device.traits.overflow_clears_queue and depth > 1
        self._depth = depth // 2 if self._can_repeat else depth
        self._has_overflowed = False
        self.rounds: deque[QueuedRound] = deque()
        self.stamp_offset_samples = 0.0
        self._most_late = self._most_early = _UNMEASURED_SPARE_SAMPLES
        self._fraction: float | None = None
        self._resolution_samples = _STAMP_RESOLUTION_S * clock.rate_hz
        self._commands_end = 0
        self._read_ahead: Chunk | None = None

    def expect_offsets(self, offsets_samples: list[float]) -> None:
        """Sizes the spare samples for these stamp offsets. Later stamps must have the last one's fraction."""
        self._most_late = max(math.ceil(max(offsets_samples)), 0)
        self._most_early = max(math.ceil(-min(offsets_samples)), 0)
        # Half a sample must round the same way at every opening, whichever way its nanoseconds were rounded.
        steady = offsets_samples[-1]
        fraction = steady - math.floor(steady + 0.5 + min(self._resolution_samples, 0.1))
        self._fraction = fraction if abs(fraction) > self._resolution_samples else 0.0

    def listen(self, start_sample: int, count: int) -> None:
        self.rounds.append(QueuedRound(range(start_sample, start_sample + count)))
        self._command_captures()

    def _command_captures(self) -> None:
        for round_ in list(self.rounds)[: self._depth]:
            if round_.commanded is not None or round_.fault is not None:
                continue
            start = (round_.wanted.start - self._most_late - _UNSETTLED_SAMPLES) // self._grid * self._grid
            stop = -(-(round_.wanted.stop + self._most_early) // self._grid) * self._grid
            if self._clock.seconds_until(start) <= 0:
                round_.spoil("late")
            elif start < self._commands_end:
                round_.spoil("captures overlap")
            else:
                round_.commanded, self._commands_end = range(start, stop), stop + self._most_late
                self._device.request(self._clock.to_ns(start), stop - start)

    def collect(self) -> Samples:
        """The oldest round's capture [channel, sample], as much of it as came. A fault is noted on the round."""
        round_ = self.rounds[0]
        samples = np.zeros((self._channels, len(round_.commanded or round_.wanted)), dtype=np.complex64)
        if round_.commanded is not None and (fault := self._read_into(samples, round_, round_.commanded)):
            round_.spoil(fault)
            # Not for a round that only an earlier overflow has cost, since that would queue each command twice.
            if self._has_overflowed and self._can_repeat:
                self._command_again()
        self._has_overflowed = False
        self.rounds.popleft()
        self._command_captures()
        if round_.commanded is None or round_.fault is not None:
            return samples
        first = self._first_wanted(round_, round_.commanded, self.stamp_offset_samples)
        samples = np.ascontiguousarray(samples[:, first : first + len(round_.wanted)])
        if not samples.any(axis=1).all():
            round_.spoil("all zeros")
        return samples

    def _command_again(self) -> None:
        """Repeats the queued receive commands, which a USRP drops when it overflows.

        UHD also calls a lost network packet an overflow, and then keeps the queue. The repeats are then late, and the
        device discards them.
        """
        for round_ in list(self.rounds)[1:]:
            if (commanded := round_.commanded) is not None:
                round_.error = "overflow"
                if self._clock.seconds_until(commanded.start) > 0:
                    self._device.request(self._clock.to_ns(commanded.start), len(commanded))

    def _read_into(self, samples: Samples, round_: QueuedRound, commanded: range) -> str | None:
        """The fault, if any. What a spoiled capture leaves unread is skipped by the next one.

        An error that comes before the samples may be an earlier round's: a B210 reports a late command once for each
        channel, and an RFNoC radio at some later timeout. So it is this round's only if the samples stay away.
        """
        filled, offset = 0, 0.0
        due_s = time.monotonic() + max(self._clock.seconds_until(commanded.stop), 0)
        while filled < len(commanded):
            chunk, self._read_ahead = self._read_ahead, None
            chunk = chunk or self._device.read(len(commanded) - filled, max(due_s - time.monotonic(), 0) + _READ_S)
            self._has_overflowed |= chunk.fault == "overflow"
            if chunk.fault not in (None, "timeout"):
                if filled and chunk.fault != "late":
                    return chunk.fault
                round_.error = round_.error or chunk.fault
            if chunk.samples.shape[1]:
                if chunk.time_ns is None:
                    return "no timestamp"
                position = self._clock.samples_after(commanded.start, chunk.time_ns)
                if position > len(commanded) + offset - 0.5:
                    self._read_ahead = chunk
                    return round_.error or ("timestamp gap" if filled else "capture missing")
                if filled or position + chunk.samples.shape[1] > 0.5:
                    offset = offset if filled else position
                    if fault := self._misplaced(round_, commanded, offset, position - filled):
                        return round_.error or fault
                    size = min(chunk.samples.shape[1], len(commanded) - filled)
                    samples[:, filled : filled + size] = chunk.samples[:, :size]
                    filled, due_s = filled + size, max(due_s, time.monotonic())
                    continue
            if time.monotonic() > due_s + (_AFTER_ERROR_S if round_.error else TRANSPORT_S):
                return round_.error or "timeout"
        self.stamp_offset_samples = offset
        return None

    def _first_wanted(self, round_: QueuedRound, commanded: range, offset: float) -> int:
        """The index of the round's first sample in a capture that was stamped `offset` samples after its command."""
        return round_.wanted.start - commanded.start - round(offset - (self._fraction or 0))

    def _misplaced(self, round_: QueuedRound, commanded: range, offset: float, packet_offset: float) -> str | None:
        """The fault, if a packet's time stamp shows lost samples or a shifted sample grid.

        `offset` is how many samples after the command the capture's first packet was stamped. `packet_offset` is the
        same figure by the newest packet's stamp, and differs if samples were lost in between.
        """
        first = self._first_wanted(round_, commanded, offset)
        covers = first >= _UNSETTLED_SAMPLES and first + len(round_.wanted) <= len(commanded)
        if not covers or abs(packet_offset - offset) > 0.5:
            return "timestamp gap"
        tolerance = max(self._resolution_samples, _HARMLESS_SHIFT_SAMPLES)
        if self._fraction is not None and abs(math.remainder(offset - self._fraction, 1)) > tolerance:
            return "timestamp jitter"
        return None
