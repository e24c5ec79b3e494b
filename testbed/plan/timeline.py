"""Shares the radios' time between the calibration rounds and the slots of a user's bursts and captures."""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Literal

from msgspec import Struct

from testbed.core.schedule import SYMBOLS_PER_SLOT, Schedule, Span

Direction = Literal["D", "U"]

# The frame repeats, so a signal that fits none of the first few runs of slots after a round fits none at all.
_RUNS_TRIED = 4
_LONGEST_FRAME_S = 10e-3


class Extent(Struct, frozen=True):
    """A signal of `count` samples. `busy` is the time for which it needs the radios, counted from its first sample."""

    count: int
    busy: Span


class Timeline:
    """Rounds lie on the period's grid from `first_sample` on. A round that a reserved span overlaps is left out.

    `turnaround_samples` is the idle time that the radios need on either side of a round.
    """

    def __init__(self, schedule: Schedule, first_sample: int, turnaround_samples: int) -> None:
        self._schedule, self._first_sample, self._period = schedule, first_sample, schedule.period_samples
        used = Span.around([*schedule.captures, schedule.on_air])
        self.round_span = Span(used.start, used.count + turnaround_samples)
        frame = schedule.numerology.frame_samples(schedule.frame)
        # Rounds that kept to a free numerology's long frame would miss a frequency offset of a few hertz.
        if frame > _LONGEST_FRAME_S * schedule.numerology.sample_rate_hz:
            frame = 1
        self.shortest_interval = min(-(-self.round_span.count // frame) * frame, self._period)
        self._reserved: list[Span] = []
        self._extra_rounds: list[int] = []

    def reserve(self, span: Span) -> None:
        bisect.insort(self._reserved, span, key=lambda one: one.start)

    def release(self, span: Span) -> None:
        self._reserved.remove(span)

    def reservation_in(self, span: Span) -> Span | None:
        """The first reserved span that overlaps this one."""
        index = bisect.bisect_right(self._reserved, span.start, key=lambda one: one.stop)
        return next((one for one in self._reserved[index : index + 1] if one.overlaps(span)), None)

    def grid_round_from(self, sample: int) -> int:
        """The first start of a period at or after `sample`."""
        return self._first_sample + max(-((self._first_sample - sample) // self._period), 0) * self._period

    def round_in(self, span: Span) -> Span | None:
        """The span of the first round on the grid that overlaps this one."""
        found = self.round_span.moved(self.grid_round_from(span.start - self.round_span.stop + 1))
        return found if found.overlaps(span) else None

    def next_round(self, earliest: int) -> int:
        """The start of the first round from `earliest` on that no reservation displaces."""
        self._extra_rounds = [start for start in self._extra_rounds if start >= earliest]
        while True:
            start = min([self.grid_round_from(earliest), *(one for one in self._extra_rounds if one >= earliest)])
            if self.reservation_in(self.round_span.moved(start)) is None:
                return start
            earliest = start + 1

    def add_short_intervals(self, earliest: int) -> int:
        """Add rounds 1, 2, 4, ... of the shortest intervals into the first period from `earliest` on; return its end.

        Rounds on the grid alone give a frequency offset only modulo their rate.
        """
        start, offset = self.grid_round_from(earliest), self.shortest_interval
        while offset + self.shortest_interval <= self._period:
            self._extra_rounds.append(start + offset)
            offset *= 2
        return start + self._period

    def place(self, direction: Direction, extent: Extent, earliest: int) -> int:
        """The first start from `earliest` on for a signal, clear of all reservations.

        It lies inside a run of slots of its direction if it fits one, or else anywhere between two rounds. A still
        longer one begins right after a round, and displaces those that follow.
        """
        for runs_from in (lambda sample: self._runs_of(direction, sample), self._gaps):
            tried = itertools.islice(runs_from(self._first_sample + self.round_span.stop), _RUNS_TRIED)
            if any(self._fit(run, extent, 0, self.round_in) is not None for run in tried):
                starts = (self._fit(run, extent, earliest, self._obstacle_in) for run in runs_from(earliest))
                return next(start for start in starts if start is not None)
        starts = (gap.start - extent.busy.start for gap in self._gaps(earliest))
        return next(at for at in starts if at >= earliest and self.reservation_in(extent.busy.moved(at)) is None)

    def capacity(self, direction: Direction, guards: Extent) -> int:
        """The most samples that fit each usable run of slots of this direction. `guards` is a signal of no samples."""
        counts = []
        for run in itertools.islice(self._runs_of(direction, self._first_sample + self.round_span.stop), _RUNS_TRIED):
            if (start := self._fit(run, guards, 0, self.round_in)) is not None:
                following = self.grid_round_from(start - self.round_span.start) + self.round_span.start
                counts.append(min(run.stop, following - guards.busy.stop) - start)
        return min((count for count in counts if 2 * count > max(counts)), default=0)

    def _obstacle_in(self, span: Span) -> Span | None:
        return self.round_in(span) or self.reservation_in(span)

    @staticmethod
    def _fit(run: Span, extent: Extent, earliest: int, obstacle_in: Callable[[Span], Span | None]) -> int | None:
        start = max(run.start, earliest)
        while start + extent.count <= run.stop:
            if (obstacle := obstacle_in(extent.busy.moved(start))) is None:
                return start
            start = obstacle.stop - extent.busy.start
        return None

    def _periods(self, sample: int) -> Iterator[int]:
        return itertools.count(self.grid_round_from(sample - self._period + 1), self._period)

    def _gaps(self, sample: int) -> Iterator[Span]:
        """The times between rounds, from before `sample` on."""
        gap = Span(self.round_span.stop, self._period - self.round_span.count)
        return (gap.moved(start) for start in self._periods(sample - self._period))

    def _runs_of(self, direction: Direction, sample: int) -> Iterator[Span]:
        """The runs of consecutive slots of one direction that end after `sample`, if a period has any."""
        # A free numerology's period may end before its first frame does, and so lack some of the frame's letters.
        letters = {letter for letter, _ in itertools.islice(self._slots(0), len(self._schedule.frame))}
        for letter, run in itertools.groupby(self._slots(sample) if {direction} < letters else (), lambda one: one[0]):
            if letter == direction and (span := Span.around(span for _, span in run)).stop > sample:
                yield span

    def _slots(self, sample: int) -> Iterator[tuple[str, Span]]:
        """Each slot's letter and span, from the one that holds `sample` on. The frame restarts with each period."""
        frame, numerology = self._schedule.frame, self._schedule.numerology

        def start_of(slot: int) -> int:
            return min(numerology.symbol_start(slot * SYMBOLS_PER_SLOT), self._period)

        for period in self._periods(sample):
            slot = max(bisect.bisect_right(range(self._period), sample - period, key=start_of) - 1, 0)
            while (start := start_of(slot)) < self._period:
                yield frame[slot % len(frame)], Span(period + start, start_of(slot + 1) - start)
                slot += 1
