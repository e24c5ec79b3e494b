"""What a vendor's library must provide, with no logic of its own. Times are nanoseconds on the device's clock."""

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from testbed_drivers.radio import Samples

Direction = Literal["tx", "rx"]
DIRECTIONS: tuple[Direction, ...] = ("tx", "rx")
# How long after its time a capture or an acknowledgement may take to reach the host.
TRANSPORT_S = 0.5
# Several time constants of a USRP's DC loop.
DC_SETTLING_S = 0.03


@dataclass(frozen=True)
class Traits:
    """What a family can do. A lab file overrides `timed_tuning`, `time_grid_samples` and `queued_captures`.

    Attributes:
        tx_buffer_samples: What each channel can hold before it sends. With None, bursts are written whole.
        acknowledges_bursts: Whether it is known to. Otherwise its first acknowledgement tells.
        overflow_clears_queue: Whether an overflow drops the receive commands that are queued.
    """

    model: str
    library: str
    timed_tuning: bool
    time_grid_samples: int
    queued_captures: int
    tx_buffer_samples: int | None = None
    acknowledges_bursts: bool = False
    overflow_clears_queue: bool = False


@dataclass(frozen=True)
class Chunk:
    """One read: [channel, sample], the time of its first sample if known, and what went wrong, if anything."""

    samples: Samples
    time_ns: int | None
    fault: str | None


@dataclass(frozen=True)
class Report:
    """A transmitter's report on a burst. With no fault it is an acknowledgement.

    `channel` is given where the channels share one queue of reports, so that it may not be the one that was asked.
    """

    time_ns: int | None
    fault: str | None
    channel: int | None = None


class Device(Protocol):
    """`channel` is the device's own number. Any call may raise the vendor's RuntimeError."""

    @property
    def traits(self) -> Traits: ...

    def channel_count(self, direction: Direction) -> int: ...
    def set_clock_source(self, name: str) -> None: ...
    def set_time_source(self, name: str) -> None: ...

    def reference_locked(self) -> bool | None:
        """None if it has no such sensor."""

    def lo_locked(self, direction: Direction, channel: int) -> bool | None: ...

    def set_master_clock(self, rate_hz: float) -> float:
        """Returns what it reads back, as do the other setters with a result."""

    def set_rate(self, direction: Direction, channel: int, rate_hz: float) -> None: ...
    def rate_hz(self, direction: Direction, channel: int) -> float: ...
    def ports(self, direction: Direction, channel: int) -> list[str]: ...
    def set_port(self, direction: Direction, channel: int, name: str) -> str: ...

    def hold_still(self, channel: int) -> None:
        """Turn off the receiver's automatic gain, and freeze its DC and IQ corrections at the present settings."""

    def gain_range_db(self, direction: Direction, channel: int) -> tuple[float, float]: ...
    def set_gain(self, direction: Direction, channel: int, gain_db: float) -> float: ...

    def tune(self, direction: Direction, channel: int, carrier_hz: float) -> None:
        """The analogue oscillator alone. The digital one restarts with each burst, so it is held at 0."""

    def tuning_hz(self, direction: Direction, channel: int) -> tuple[float, float]:
        """The carrier, and the part of it that is digital."""

    def set_command_time(self, time_ns: int | None) -> None: ...
    def now_ns(self) -> int: ...
    def last_pps_ns(self) -> int: ...
    def set_time(self, time_ns: int, at_pps: bool) -> None: ...

    def open_streams(self, channels: tuple[int, ...]) -> None:
        """A transmit stream for each channel, then one receive stream for all.

        A shared transmit stream would take every receiver off its antenna while any channel sends. And in
        this order a B210 never has exactly three chains, which it refuses.
        """

    def request(self, time_ns: int, count: int) -> None: ...

    def read(self, most: int, timeout_s: float) -> Chunk:
        """At most one packet, so that every packet's time is seen."""

    def write(
        self,
        channel: int,
        samples: Samples,
        time_ns: int | None,
        timeout_s: float,
        first: bool = True,
        last: bool = True,
    ) -> int:
        """A piece of a burst with its time, perhaps from a second thread. Returns how many samples were taken.

        A device with no `tx_buffer_samples` is given neither `first` nor `last`, and is called from one thread. Its
        piece is all that is left of the burst, and has a time only at the start.
        """

    def report(self, channel: int, timeout_s: float) -> Report | None: ...

    def close(self) -> None:
        """Release the streams and then the device; the other order crashes."""


@runtime_checkable
class DeviceExtras(Protocol):
    """What a `Device` may also provide."""

    def clock_source(self) -> str:
        """As read back."""

    def set_filter(self, direction: Direction, channel: int, bandwidth_hz: float) -> None:
        """The analogue filter's two-sided width, or the nearest that it has. It is called before tuning."""
