"""Matches a device's transmit reports to its bursts. A late burst is taken in full like any other; only these tell."""

import bisect

from testbed_drivers.hardware.bursts import ChannelBurst
from testbed_drivers.hardware.captures import QueuedRound
from testbed_drivers.hardware.clock import Clock
from testbed_drivers.hardware.device import TRANSPORT_S, Device, Report

# A device that is not known to acknowledge bursts gets only this long to complain.
_UNACKNOWLEDGED_S = 0.005
# An unsupported status call can supply events for ever.
_MOST_REPORTS = 256
_LOST = "burst not acknowledged"


class Reports:
    """The bursts on each channel that the device has yet to acknowledge, or to report as late or broken."""

    def __init__(self, device: Device, clock: Clock, channels: tuple[int, ...]) -> None:
        self._device, self._clock = device, clock
        self._acknowledges = device.traits.acknowledges_bursts
        self._unanswered: dict[int, list[ChannelBurst]] = {channel: [] for channel in channels}

    def expect(self, burst: ChannelBurst) -> None:
        bisect.insort(self._unanswered[burst.channel], burst, key=lambda one: one.start)

    def hear(self, round_: QueuedRound) -> None:
        """Waits for the reports on this round's bursts, which have been written. A fault spoils its burst's round."""
        for unanswered in self._unanswered.values():
            unanswered[:] = [burst for burst in unanswered if not burst.abandoned]
        for channel, unanswered in self._unanswered.items():
            for _ in range(_MOST_REPORTS):
                own = [burst for burst in unanswered if burst.round is round_]
                grace_s = TRANSPORT_S if self._acknowledges else _UNACKNOWLEDGED_S
                timeout_s = max(self._clock.seconds_until(own[-1].stop) + grace_s, _UNACKNOWLEDGED_S) if own else 0
                if (report := self._device.report(channel, timeout_s)) is None:
                    break
                self._settle(self._unanswered.get(channel if report.channel is None else report.channel, []), report)
        for unanswered in self._unanswered.values():
            for burst in [one for one in unanswered if one.round is round_ or one.stop < round_.wanted.start]:
                unanswered.remove(burst)
                if self._acknowledges:
                    burst.spoil(_LOST)

    def _settle(self, unanswered: list[ChannelBurst], report: Report) -> None:
        """A fault concerns the bursts that had begun by its time, or with no time, any.

        An acknowledgement comes at its burst's end, where the next may already have begun.
        """
        self._acknowledges |= report.fault is None
        if report.time_ns is None:
            concerned = len(unanswered) if report.fault else min(len(unanswered), 1)
        else:
            sample = self._clock.to_sample(report.time_ns)
            concerned = sum(
                (one.start if report.fault else (one.start + one.stop) // 2) <= sample for one in unanswered
            )
        for remaining in range(concerned, 0, -1):
            burst = unanswered.pop(0)
            if report.fault is not None or remaining > 1:
                burst.spoil(report.fault or _LOST)
