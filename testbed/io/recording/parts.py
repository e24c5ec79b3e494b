"""The parts of a compact recording, and the pruning that keeps them within a size. See `docs/files.md`.

The oldest part is pruned first. Its rounds around a fault's start or end are moved to the parts of faults, which take
up to half of the room. A part is gone once its index is, and a round is copied before its part goes, so a kill at any
moment leaves every round that was to be kept.
"""

import math
import shutil
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from io import FileIO
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.errors import InputError
from testbed.io.recording import layout
from testbed.io.recording.figures_table import stored_rows
from testbed.io.recording.layout import CompactEntry
from testbed.io.recording.writer import all_or_nothing, write_all

# This many rounds are kept on each side of a fault's start or end.
AROUND_FAULT_ROUNDS = 16
# Each part has three files, so this many keep a recording under 1,000.
_PARTS, _UNCAPPED_PART_BYTES = 128, 2**31
# A part's folder and the unfilled last block of each of its files, and a bound on one line of its index.
_OVERHEAD_BYTES, _LINE_BYTES = 4 * 4096, 1024
_ENTRY = msgspec.json.Decoder(CompactEntry)


class _Part:
    def __init__(self, folder: Path, number: int, of_faults: bool) -> None:
        self.number, self.size_bytes, self.rounds, self.last_round = number, _OVERHEAD_BYTES, 0, -1
        self.path = layout.part_path(folder, layout.part_key(number, of_faults))
        self.path.mkdir(parents=True)
        with ExitStack() as stack:
            names = (layout.PART_DATA, layout.FIGURES, layout.INDEX)
            self._files = [stack.enter_context(FileIO(self.path / name, "w")) for name in names]
            self.close = stack.pop_all().close

    def append(self, entry: CompactEntry, pieces: Sequence[bytes | memoryview], row: bytes) -> int:
        """Returns how many bytes it wrote."""
        data, figures, index = self._files
        line = layout.sealed(msgspec.json.encode(msgspec.structs.replace(entry, at=data.tell())))
        with all_or_nothing(self._files):
            for piece in pieces:
                write_all(data, piece)
            write_all(figures, row)
            write_all(index, line)
        written = sum(map(len, pieces)) + len(row) + len(line)
        self.size_bytes, self.rounds, self.last_round = self.size_bytes + written, self.rounds + 1, entry.round
        return written

    def remove(self) -> None:
        self.close()
        (self.path / layout.INDEX).unlink(missing_ok=True)
        shutil.rmtree(self.path, ignore_errors=True)


class Parts:
    """The parts together never take more than `most_bytes`. `iq_bytes` is the size of one round's IQ."""

    def __init__(self, folder: Path, most_bytes: float, iq_bytes: int, row_type: np.dtype[np.void]) -> None:
        self._folder, self._most_bytes, self._iq_bytes, self._row_type = folder, most_bytes, iq_bytes, row_type
        self._part_bytes = _UNCAPPED_PART_BYTES if math.isinf(most_bytes) else most_bytes / _PARTS + _OVERHEAD_BYTES
        self._newest, self._of_faults = deque([_Part(folder, 1, of_faults=False)]), deque[_Part]()
        self._open_for_faults: _Part | None = None
        # The first and the last round of each stretch that is to be kept for a fault.
        self._stretches = deque[list[int]]()

    def keep_around(self, index: int) -> None:
        if math.isinf(self._most_bytes):
            return
        if not self._stretches or self._stretches[-1][1] < index - AROUND_FAULT_ROUNDS:
            self._stretches.append([index - AROUND_FAULT_ROUNDS, 0])
        self._stretches[-1][1] = index + AROUND_FAULT_ROUNDS

    def append(self, entry: CompactEntry, pieces: Sequence[bytes | memoryview], row: bytes) -> int:
        """Write a round's line, the `pieces` of its data and its `row` of figures. Returns how many bytes that took."""
        size_bytes = sum(map(len, pieces)) + len(row) + _LINE_BYTES + 64 * len(entry.restarts)
        # A part holds two rounds or more, so that small ones are not mostly empty.
        self._part_bytes = max(self._part_bytes, 2 * size_bytes + _OVERHEAD_BYTES)
        if 6 * self._part_bytes > self._most_bytes:
            raise InputError(f"max_gb is too small for rounds of {size_bytes / 1e6:.2g} MB")
        if (part := self._newest[-1]).size_bytes + size_bytes > self._part_bytes:
            part.close()
            # There must be room for the new part, and for what the next pruning copies.
            while _size_bytes(self._newest) + _size_bytes(self._of_faults) + 2 * self._part_bytes > self._most_bytes:
                self._prune()
            self._newest.append(part := _Part(self._folder, part.number + 1, of_faults=False))
        return part.append(entry, pieces, row)

    def _prune(self) -> None:
        if _size_bytes(self._of_faults) > self._most_bytes / 2 or len(self._newest) == 1:
            if self._of_faults[0] is self._open_for_faults:
                self._end_part_of_faults()
            self._of_faults.popleft().remove()
            return
        part = self._newest.popleft()
        kept = self._around_faults(part)
        if 2 * len(kept) > part.rounds:
            # Copying most of a part would hold up the recorder, and free little.
            self._end_part_of_faults()
            part.path = part.path.rename(layout.part_path(self._folder, layout.part_key(part.number, of_faults=True)))
            self._of_faults.append(part)
        else:
            self._copy(part, kept)
            part.remove()
        while self._stretches and self._stretches[0][1] <= part.last_round:
            self._stretches.popleft()

    def _around_faults(self, part: _Part) -> list[CompactEntry]:
        if not self._stretches or self._stretches[0][0] > part.last_round:
            return []
        lines, (first, last) = (part.path / layout.INDEX).read_bytes().splitlines(), np.transpose(self._stretches)
        entries = [_ENTRY.decode(line) for line in lines if layout.is_intact(line)]
        return [one for one in entries if (at := last.searchsorted(one.round)) < len(last) and first[at] <= one.round]

    def _copy(self, part: _Part, entries: list[CompactEntry]) -> None:
        if not entries:
            return
        if self._open_for_faults is None or self._open_for_faults.size_bytes > self._part_bytes:
            self._end_part_of_faults()
            self._open_for_faults = _Part(self._folder, part.number, of_faults=True)
            self._of_faults.append(self._open_for_faults)
        wanted = [entry.round for entry in entries]
        blocks = (block[np.isin(block["round"], wanted)] for block in stored_rows(part.path, self._row_type))
        rows = {int(row["round"]): row.tobytes() for block in blocks for row in block}
        with (part.path / layout.PART_DATA).open("rb") as data:
            for entry in entries:
                data.seek(entry.at)
                content = data.read(entry.result_bytes + self._iq_bytes * (entry.record is not None))
                self._open_for_faults.append(entry, [content], rows.get(entry.round, b""))

    def _end_part_of_faults(self) -> None:
        if self._open_for_faults is not None:
            self._open_for_faults.close()
        self._open_for_faults = None

    def close(self) -> None:
        self._end_part_of_faults()
        self._newest[-1].close()


def _size_bytes(parts: deque[_Part]) -> int:
    return sum(part.size_bytes for part in parts)
