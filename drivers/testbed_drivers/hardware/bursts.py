"""Hands timed bursts to a device, in an order that lets every channel's leave on time.

A B210's channels share one USB link, and each buffers only a few thousand samples. A long burst written whole would
block the link until its time, with the other channel's burst stuck behind it. So a burst that does not fit its
channel's buffer is held for half the time that is left, while others are queued. A thread then writes all that are
held, piece by piece, earliest first.
"""

import threading
import time
from dataclasses import dataclass

import numpy as np

from testbed_drivers.hardware.captures import QueuedRound
from testbed_drivers.hardware.clock import Clock
from testbed_drivers.hardware.device import TRANSPORT_S, Device
from testbed_drivers.radio import Samples

# A write waits no longer than this at a time, so that closing is quick.
_WRITE_S = 0.05


@dataclass(eq=False)
class ChannelBurst:
    """One channel's timed transmission, and how much of it the device has taken.

    `samples` [sample] includes the lead-in and the padding, and `start` is the time of the first, in samples. The burst
    is `abandoned` if the host stops writing it before its end.
    """

    channel: int
    start: int
    samples: Samples
    round: QueuedRound | None
    held_until_s: float = 0.0
    written: int = 0
    begun: bool = False
    abandoned: bool = False

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)

    @property
    def is_unfinished(self) -> bool:
        return not self.abandoned and self.written < len(self.samples)

    def spoil(self, fault: str) -> None:
        if self.round is not None:
            self.round.spoil(fault, self.channel)

    def abandon(self, fault: str) -> None:
        self.spoil(fault)
        self.abandoned = True


class BurstWriter:
    """Writes the bursts of all a device's channels: at once if they fit its buffers, and otherwise from a thread."""

    def __init__(self, device: Device, clock: Clock) -> None:
        self._device, self._clock, self._buffer_samples = device, clock, device.traits.tx_buffer_samples
        self._ahead: list[ChannelBurst] = []
        self._held: list[ChannelBurst] = []
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._closing = False
        self._failure: str | None = None

    def send(self, burst: ChannelBurst) -> None:
        with self._changed:
            self._raise_failure()
            self._ahead = [one for one in self._ahead if not one.abandoned and self._clock.seconds_until(one.stop) > 0]
            own = [one for one in self._ahead if one.channel == burst.channel]
            if (left_s := self._clock.seconds_until(burst.start)) <= 0:
                burst.abandon("late")
            elif any(one.start < burst.stop and burst.start < one.stop for one in own):
                burst.abandon("bursts overlap")
            elif any(one.begun and burst.start < one.start for one in own):
                burst.abandon("late")  # A device sends a channel's bursts in the order in which it got them.
            if burst.abandoned:
                return
            self._ahead.append(burst)
            buffered = sum(len(one.samples) for one in (*own, burst))
            fits = self._buffer_samples is None or buffered <= self._buffer_samples
            if self._held or not fits:
                burst.held_until_s = 0.0 if fits else time.monotonic() + left_s / 2
                self._hold(burst)
                return
        burst.begun = True
        while burst.is_unfinished:
            self._write_piece(burst)

    def wait_until_written(self, round_: QueuedRound) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._failure or all(burst.round is not round_ for burst in self._held))
            self._raise_failure()

    def close(self) -> None:
        """Drops the bursts that are still held, and ends any that has begun."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        if self._thread is not None:
            self._thread.join()
        for burst in self._ahead:
            if burst.is_unfinished:
                self._end_early(burst, "closed")

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise RuntimeError(self._failure)

    def _hold(self, burst: ChannelBurst) -> None:
        self._held.append(burst)
        self._changed.notify_all()
        if self._thread is None:
            self._thread = threading.Thread(target=self._write_held, name="burst writer", daemon=True)
            self._thread.start()

    def _write_held(self) -> None:
        try:
            while (burst := self._next_due()) is not None:
                self._write_piece(burst)
                if not burst.is_unfinished:
                    with self._changed:
                        self._held.remove(burst)
                        self._changed.notify_all()
        except Exception as error:  # The radio's own thread raises it. Only its text is kept, as it may hold a stream.
            with self._changed:
                self._failure = str(error) or type(error).__name__
                self._changed.notify_all()

    def _next_due(self) -> ChannelBurst | None:
        """Waits for the held burst whose next sample is the earliest. None when closing."""
        with self._changed:
            while not self._closing:
                burst = min(self._held, key=lambda one: one.start + one.written, default=None)
                if burst is not None and burst.held_until_s <= time.monotonic():
                    burst.begun = True
                    return burst
                self._changed.wait(None if burst is None else burst.held_until_s - time.monotonic())
        return None

    def _write_piece(self, burst: ChannelBurst) -> None:
        # Some devices send late samples at once, outside their slot.
        if self._clock.seconds_until(burst.start + burst.written) <= 0:
            self._end_early(burst, "underflow" if burst.written else "late")
            return
        # Half a buffer, so that one piece can cross the link while the one before it is sent.
        piece = burst.samples[burst.written :][: self._buffer_samples and self._buffer_samples // 2]
        taken = self._write(burst, piece, burst.written + len(piece) == len(burst.samples), _WRITE_S)
        burst.written += taken
        if not taken and self._clock.seconds_until(burst.start + burst.written) <= 0:
            self._end_early(burst, "transmit timeout")

    def _end_early(self, burst: ChannelBurst, fault: str) -> None:
        burst.abandon(fault)
        if burst.written:
            self._write(burst, np.zeros(1, dtype=np.complex64), True, TRANSPORT_S)  # Never leave a burst open.

    def _write(self, burst: ChannelBurst, piece: Samples, is_last: bool, timeout_s: float) -> int:
        time_ns, is_first = self._clock.to_ns(burst.start + burst.written), not burst.written
        if self._buffer_samples is None:
            return self._device.write(burst.channel, piece, time_ns if is_first else None, timeout_s)
        # Every piece has its time, since a USRP would send the rest of a late burst at once if it had none.
        return self._device.write(burst.channel, piece, time_ns, timeout_s, is_first, is_last)
