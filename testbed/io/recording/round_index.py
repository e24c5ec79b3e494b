"""Finds a recording's rounds by number, with 25 bytes of memory for each. It follows a recording that is growing."""

import operator
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from testbed.core.arrays import Index
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError
from testbed.io.recording import layout
from testbed.io.recording.layout import Entry
from testbed.io.recording.reader import RecordingReader

Selection = int | slice | range | Iterable[int] | None
VERDICTS = (None, "pass", "warn", "fail")


class RoundIndex:
    """The rounds that have IQ or a calibration. A `position` counts among them, and a `number` is a round's own."""

    def __init__(self, reader: RecordingReader) -> None:
        self.reader, self._size, self._parts = reader, -1, list[int]()
        self._manifest = self._manifest_time()
        self._forget()

    def _forget(self) -> None:
        self._numbers, self._places, self._start_samples, self._verdicts = *(array("q") for _ in range(3)), array("b")

    def _manifest_time(self) -> int:
        return max((path.stat().st_mtime_ns for path in self.reader.folder.glob("recording*.json")), default=0)

    def refresh(self) -> None:
        """Take in the rounds that have been recorded since the last call, and drop those that have been pruned."""
        folder, parts = self.reader.folder, self.reader.part_keys()
        try:
            size = (layout.part_path(folder, max(parts, default=0)) / layout.INDEX).stat().st_size
        except OSError as error:
            raise InputError(f"{folder} can no longer be read: {error.strerror}. Open it again.") from error
        is_pruned = parts[: len(self._parts)] != self._parts
        if (parts == self._parts and size < self._size) or (is_pruned and self._manifest_time() != self._manifest):
            raise self._replaced()
        if is_pruned:
            self._forget()
        newest, place = (self._numbers[-1], self._places[-1]) if self._numbers else (-1, 0)
        for at, entry in self.reader.located_entries(place) if (parts, size) != (self._parts, self._size) else ():
            if entry.round > newest and (entry.record is not None or entry.verdict):
                self._numbers.append(entry.round)
                self._places.append(at)
                self._start_samples.append(entry.start_sample)
                self._verdicts.append(VERDICTS.index(entry.verdict))
        self._parts, self._size = parts, size

    def _replaced(self) -> InputError:
        return InputError(f"Another run has replaced {self.reader.folder} since it was opened. Open it again.")

    def numbers(self, positions: Index) -> Index:
        return np.frombuffer(self._numbers, np.int64)[positions]

    def start_samples(self, positions: Index) -> Index:
        return np.frombuffer(self._start_samples, np.int64)[positions]

    def verdicts(self, positions: Index) -> Index:
        """Indices into `VERDICTS`."""
        return np.frombuffer(self._verdicts, np.int8)[positions]

    def entries(self, positions: Iterable[int]) -> Iterator[Entry]:
        for position in positions:
            entry, number = self.reader.entry_at(self._places[position]), self._numbers[position]
            if entry is None and self.reader.is_compact:
                raise InputError(f"The run has just pruned round {number}. Ask for newer rounds.")
            if entry is None or entry.round != number:
                raise self._replaced()
            yield entry

    def position(self, number: Any, calibrated: bool = True) -> int:
        """The position of one round, which must have a calibration if `calibrated`. -1 is the newest that has one."""
        self.refresh()
        return self._position(number, calibrated)

    def _position(self, number: Any, calibrated: bool) -> int:
        try:
            number = operator.index(number)
        except TypeError:
            raise InputError(f"{number!r} is not a round's number. Give a whole number, such as 0.") from None
        if number < 0 and -number <= len(everything := np.flatnonzero(np.frombuffer(self._verdicts, np.int8))):
            return int(everything[number])
        position = int(np.searchsorted(np.frombuffer(self._numbers, np.int64), number))
        if self._numbers[position : position + 1].tolist() != [number] or (calibrated and not self._verdicts[position]):
            raise InputError(f"Round {number} has no {'calibration' if calibrated else 'IQ'}. {self.extent()}")
        return position

    def select(self, rounds: Selection) -> Index:
        """The positions of these rounds, ascending. A slice or a range passes over those that have no calibration."""
        self.refresh()
        if not isinstance(rounds, slice | range | None):
            listed = rounds if isinstance(rounds, Iterable) and not isinstance(rounds, str) else [rounds]
            return np.unique(np.array([self._position(number, True) for number in listed], dtype=np.int64))
        positions = np.flatnonzero(np.frombuffer(self._verdicts, np.int8))
        if rounds is None or not len(positions):
            return positions
        numbers = self.numbers(positions)
        try:
            wanted = range(int(numbers[-1]) + 1)[rounds] if isinstance(rounds, slice) else rounds
        except (TypeError, ValueError):
            raise InputError(f"{rounds!r} does not select rounds. Give whole numbers, like slice(0, 100).") from None
        wanted = wanted if wanted.step > 0 else wanted[::-1]
        inside = (numbers >= wanted.start) & (numbers < wanted.stop)
        return positions[inside & ((numbers - wanted.start) % wanted.step == 0)]

    def result(self, position: int) -> Calibration | None:
        (entry,) = self.entries([position])
        return self.reader.result(entry)

    def extent(self) -> str:
        """A sentence that says which rounds can be asked for."""
        if not len(numbers := self.numbers(self.select(None))):
            return f"No round of {self.reader.folder} has a calibration. `testbed replay` says why."
        gaps = ", with gaps" * bool(numbers[-1] - numbers[0] >= len(numbers))
        return f"{self.reader.folder} has calibrations from round {numbers[0]} to {numbers[-1]}{gaps}."

    def refuse_too_large(self, positions: Index, bytes_each: int, most_bytes: int, what: str) -> None:
        if len(positions) * bytes_each <= most_bytes:
            return
        numbers, fitting = self.numbers(positions), max(most_bytes // bytes_each, 1)
        first, last = numbers[-fitting], numbers[-1]
        raise InputError(
            f"The {what} of {len(numbers):,} rounds would take {len(numbers) * bytes_each / 2**30:,.1f} GiB, and the "
            f"limit is {most_bytes / 2**30:g} GiB. Ask for {fitting:,} or fewer, such as the last with "
            f"--rounds {first}..{last}, or in Python rounds=range({first}, {last + 1})."
        )
