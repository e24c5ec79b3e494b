"""Who sends which pilot at which sample, and who listens. Samples count from the start of the frame."""

import msgspec
import numpy as np

from testbed.model.arrays import Index, Mask, Real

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
        """[subcarrier], each one's number counted from the carrier."""
        return np.arange(self.subcarriers) - self.subcarriers // 2

    @property
    def frequency_hz(self) -> Real:
        return self.bins.astype(np.float64) * (self.sample_rate_hz / self.fft_size)

    def prefix(self, symbol: int) -> int:
        is_long = symbol % self.long_prefix_every_symbols == 0
        return self.prefix_samples + is_long * self.long_prefix_extra_samples

    def symbol_start(self, symbol: int) -> int:
        long_before = -(-symbol // self.long_prefix_every_symbols)
        return symbol * (self.fft_size + self.prefix_samples) + long_before * self.long_prefix_extra_samples


class Span(msgspec.Struct, frozen=True):
    """A run of samples."""

    start: int
    count: int

    @property
    def stop(self) -> int:
        return self.start + self.count


class Port(msgspec.Struct, frozen=True):
    """One sending antenna's place in a turn."""

    antenna: int
    comb: int
    shift: int


class Turn(msgspec.Struct, frozen=True, kw_only=True):
    """Two OFDM symbols, from `symbol` on, in which some antennas send and others listen.

    The ports of one comb belong to one radio, so they arrive together. `window_sample` is where the
    fixed receive window's FFT begins, counted from the start of the burst.
    """

    symbol: int
    burst: Span
    window_sample: int
    combs: int
    shifts: int
    sequence_group: int
    ports: tuple[Port, ...]
    listeners: tuple[int, ...]


class Schedule(msgspec.Struct, frozen=True, kw_only=True):
    """One round. `antenna_radio` gives each antenna's radio, and `captures` each radio's capture."""

    scheme: str
    numerology: Numerology
    frame: str
    period_samples: int
    antenna_radio: tuple[int, ...]
    turns: tuple[Turn, ...]
    captures: tuple[Span, ...]

    @property
    def on_air(self) -> Span:
        """From the first pilot sample to the last."""
        return Span(self.turns[0].burst.start, self.turns[-1].burst.stop - self.turns[0].burst.start)

    def antennas_of(self, radio: int) -> range:
        first = self.antenna_radio.index(radio)
        return range(first, first + self.antenna_radio.count(radio))

    def two_way(self) -> Mask:
        """[antenna, antenna], true for the links that are sounded in both directions."""
        heard = np.zeros((len(self.antenna_radio),) * 2, dtype=bool)
        for turn in self.turns:
            heard[np.ix_(turn.listeners, [port.antenna for port in turn.ports])] = True
        return heard & heard.T
