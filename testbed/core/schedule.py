"""Which antenna sends which pilot at which sample, and which listen. Samples count from the start of the frame."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from testbed.core.arrays import Index, Mask, Real
from testbed_drivers.radio import Samples

SYMBOLS_PER_SLOT = 14


class Numerology(msgspec.Struct, frozen=True, kw_only=True):
    """An OFDM grid. In NR the first symbol of each half millisecond has a longer prefix."""

    sample_rate_hz: float
    fft_size: int
    subcarriers: int
    prefix_samples: int
    long_prefix_extra_samples: int = 0
    long_prefix_every_symbols: int = 1

    @property
    def bins(self) -> Index:
        """[subcarrier], each subcarrier's signed index, with 0 at the carrier."""
        return np.arange(self.subcarriers) - self.subcarriers // 2

    @property
    def frequency_hz(self) -> Real:
        return self.bins.astype(np.float64) * (self.sample_rate_hz / self.fft_size)

    @property
    def fft_s(self) -> float:
        return self.fft_size / self.sample_rate_hz

    @property
    def bandwidth_hz(self) -> float:
        return self.subcarriers * self.sample_rate_hz / self.fft_size

    def prefix(self, symbol: int) -> int:
        is_long = symbol % self.long_prefix_every_symbols == 0
        return self.prefix_samples + is_long * self.long_prefix_extra_samples

    def symbol_start(self, symbol: int) -> int:
        long_before = -(-symbol // self.long_prefix_every_symbols)
        return symbol * (self.fft_size + self.prefix_samples) + long_before * self.long_prefix_extra_samples

    def frame_samples(self, frame: str) -> int:
        """The samples after which both the frame's slots and the long prefixes repeat."""
        return self.symbol_start(math.lcm(SYMBOLS_PER_SLOT * len(frame), self.long_prefix_every_symbols))


class Span(msgspec.Struct, frozen=True):
    """A range of consecutive samples."""

    start: int
    count: int

    @property
    def stop(self) -> int:
        return self.start + self.count

    def moved(self, samples: int) -> "Span":
        return Span(self.start + samples, self.count)

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.stop and other.start < self.stop

    @classmethod
    def around(cls, spans: Iterable["Span"]) -> "Span":
        """The shortest span that covers them all."""
        starts, stops = zip(*((span.start, span.stop) for span in spans), strict=True)
        return cls(min(starts), max(stops) - min(starts))


class Payload(NamedTuple):
    """`waveforms` [antenna, sample] to send instead of pilots, at `start_sample`, from `first_antenna` onwards."""

    start_sample: int
    waveforms: Samples | Sequence[Samples | None]
    first_antenna: int = 0


class Port(msgspec.Struct, frozen=True):
    """One sending antenna in a turn: its pilot's frequency comb, cyclic shift and phase."""

    antenna: int
    comb: int
    shift: int
    phase_rad: float = 0.0


class Turn(msgspec.Struct, frozen=True, kw_only=True):
    """A step of the schedule: two OFDM symbols, from `symbol` on, in which some antennas send and others listen.

    All the cyclic shifts of one comb belong to one radio, so they arrive together. `window_sample` is where the FFT of
    the fixed receive window begins, counted from the start of the burst. Turns whose antennas are far apart may use the
    same symbols.
    """

    symbol: int
    burst: Span
    window_sample: int
    combs: int
    shifts: int
    sequence_group: int
    ports: tuple[Port, ...]
    listeners: tuple[int, ...]
    round_in_cycle: int = 0

    @property
    def senders(self) -> list[int]:
        return [port.antenna for port in self.ports]


class Schedule(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """The turns of one round, or of a cycle of rounds with different turns, in order of time.

    Attributes:
        antenna_radio: The index of each antenna's radio.
        captures: The samples that each radio captures.
        simultaneous: Whether all the ports of a turn send the same pilot, so that listeners hear only their sum.
        full_every: One round in this many has `turns`. The rounds between have `tracking_turns`.
        users: How many of the last antennas belong to users, and not to the array.
        echo: A turn in which the users send, instead of pilots, the conjugate of what they heard of the first turn
            `echo_lag` rounds earlier.
    """

    scheme: str
    numerology: Numerology
    frame: str
    period_samples: int
    antenna_radio: tuple[int, ...]
    turns: tuple[Turn, ...]
    captures: tuple[Span, ...]
    simultaneous: bool = False
    tracking_turns: tuple[Turn, ...] = ()
    full_every: int = 1
    users: int = 0
    echo: Turn | None = None
    echo_lag: int = 0

    @property
    def antennas(self) -> int:
        """The number of antennas in the array, not counting the users."""
        return len(self.antenna_radio) - self.users

    def is_tracking(self, round_index: int) -> bool:
        return round_index % self.full_every > 0

    def tracking(self) -> "Schedule":
        """The schedule of a tracking round."""
        return msgspec.structs.replace(self, turns=self.tracking_turns, simultaneous=False, full_every=1)

    def listening(self, captures: tuple[Span, ...]) -> "Schedule":
        """A copy with these captures, whose period ends with the last of them."""
        return msgspec.structs.replace(self, captures=captures, period_samples=max(span.stop for span in captures))

    @cached_property
    def turns_sent_by(self) -> list[list[Turn]]:
        """For each antenna, the turns in which it sends."""
        turns: list[list[Turn]] = [[] for _ in self.antenna_radio]
        for turn in self.turns:
            for antenna in turn.senders:
                turns[antenna].append(turn)
        return turns

    @property
    def cycle_rounds(self) -> int:
        return self.turns[-1].round_in_cycle + 1

    @property
    def air_time_s(self) -> float:
        return self.on_air.count / self.numerology.sample_rate_hz

    def round_end_s(self, start_sample: int) -> float:
        """The time at which the last capture ends, for the round whose frame begins at `start_sample`."""
        return (start_sample + max(span.stop for span in self.captures)) / self.numerology.sample_rate_hz

    @property
    def period_s(self) -> float:
        return self.period_samples / self.numerology.sample_rate_hz

    def turns_of(self, round_index: int) -> list[Turn]:
        place = round_index % self.cycle_rounds
        return [turn for turn in self.turns if turn.round_in_cycle == place]

    @property
    def on_air(self) -> Span:
        """The span from a round's first pilot sample to its last."""
        return Span(self.turns[0].burst.start, (self.echo or self.turns[-1]).burst.stop - self.turns[0].burst.start)

    def antennas_of(self, radio: int) -> range:
        first = self.antenna_radio.index(radio)
        return range(first, first + self.antenna_radio.count(radio))

    def listening_channels(self, turn: Turn) -> dict[int, list[int]]:
        """For each radio that listens in a turn, its listening channels."""
        channels: dict[int, list[int]] = {}
        for antenna in sorted(turn.listeners):
            radio = self.antenna_radio[antenna]
            channels.setdefault(radio, []).append(antenna - self.antenna_radio.index(radio))
        return channels

    def two_way(self) -> Mask:
        """[antenna, antenna], true for the links that are sounded in both directions."""
        heard = np.zeros((len(self.antenna_radio),) * 2, dtype=bool)
        for turn in self.turns:
            heard[np.ix_(turn.listeners, turn.senders)] = True
        return heard & heard.T
