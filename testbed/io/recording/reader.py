"""Reads a recording of any format: each round's IQ and result. Only damaged rounds are lost."""

import os
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.calibration import Calibration, from_npz, load_calibration
from testbed.core.capture import Packed
from testbed.core.errors import InputError
from testbed.core.files import check_version
from testbed.core.finding import Finding, FindingKind
from testbed.core.round_fault import DAMAGED, PRUNED, RoundFault, from_text
from testbed.core.run_config import Round
from testbed.core.wrong_kind import naming_wrong_kind
from testbed.io.recording import layout
from testbed.io.recording.layout import CompactEntry, Entry
from testbed_drivers.radio import Samples

_LARGEST_MANIFEST_BYTES, _LONGEST_LINE_BYTES = 2**28, 2**20
_DECODERS = msgspec.json.Decoder(Entry), msgspec.json.Decoder(CompactEntry)
# A line's place is the key of its part times this, plus its offset in that part's index.
_PLACES_PER_PART = 2**36

RECORDING_DAMAGED = FindingKind("recording-damaged", ("warn",), "Its copy was used.")
TORN_TAIL = FindingKind("torn-tail", ("warn",), "That round is left out, and the rounds before it are complete.")


def _read_manifest(path: Path) -> tuple[layout.Manifest, bool]:
    """Return the manifest, and whether the file has a checksum.

    Raises ValueError if the file is damaged, and InputError if its format is too new.
    """
    try:
        if path.stat().st_size > _LARGEST_MANIFEST_BYTES:
            raise ValueError(f"it is over {_LARGEST_MANIFEST_BYTES >> 20} MiB")
        if (intact := layout.is_intact(document := path.read_bytes())) is False:
            raise ValueError("its checksum fails")
        try:
            check_version(document, layout.FORMAT_VERSION)
        except ValueError as error:
            raise error if isinstance(error, msgspec.DecodeError) else InputError(f"{path}: {error}.") from None
        manifest = msgspec.json.decode(document, type=layout.Manifest)
    except (OSError, RecursionError, msgspec.DecodeError) as error:
        raise ValueError(getattr(error, "strerror", error)) from error
    layout.capture_bytes(manifest.run_config)
    return manifest, bool(intact)


class RecordingReader:
    """A recording on disk. It is read one round at a time, so that memory use does not grow with its length."""

    def __init__(self, folder: Path) -> None:
        if not layout.is_recording(folder) or not ((folder / layout.INDEX).is_file() or layout.part_keys(folder)):
            with naming_wrong_kind(folder, "recording"):
                raise InputError(
                    f"{folder} is not a recording: it needs {layout.MANIFEST} and {layout.INDEX}. "
                    "Give a folder that `testbed run` or `testbed demo` wrote."
                )
        self.folder, self._damage = folder, list[str]()
        for name in (layout.MANIFEST, layout.SPARE_MANIFEST):
            try:
                manifest, self._is_sealed = _read_manifest(folder / name)
                self.run_config, self.has_iq = manifest.run_config, manifest.has_iq
                self.is_compact = manifest.format_version == layout.COMPACT_VERSION
                if self._is_sealed or not (folder / layout.SPARE_MANIFEST).exists():
                    return
                raise ValueError("its checksum is gone")
            except InputError:
                raise
            except ValueError as error:
                self._damage.append(f"{folder / name} cannot be read: {error}.")
        raise InputError(f"{self._damage[0]} Restore it from a copy.")

    def __len__(self) -> int:
        return sum(1 for _ in self.entries())

    def part_keys(self) -> list[int]:
        return layout.part_keys(self.folder) if self.is_compact else [0]

    def require_iq(self) -> None:
        if not self.has_iq:
            raise InputError(
                f"{self.folder} was recorded with `record: results`, so it holds no IQ. `testbed report` and "
                "`testbed export --history` read its results. For IQ, run with `--record all`."
            )

    def _lines(self, place: int = 0) -> Iterator[tuple[int, bytes]]:
        """Yield the index's lines from `place` on, each with its own place."""
        for key in self.part_keys():
            if key >= place // _PLACES_PER_PART:
                yield from self._lines_of_part(max(place, key * _PLACES_PER_PART))

    def _lines_of_part(self, place: int) -> Iterator[tuple[int, bytes]]:
        key, offset = divmod(place, _PLACES_PER_PART)
        path = layout.part_path(self.folder, key) / layout.INDEX
        # A run that is still going may have pruned the part meanwhile.
        with suppress(*[FileNotFoundError] * self.is_compact), path.open("rb") as index:
            index.seek(offset)
            for line in iter(partial(index.readline, _LONGEST_LINE_BYTES), b""):
                yield place, line
                place += len(line)

    def _decoded(self, place: int, line: bytes) -> Entry | None:
        intact = layout.is_intact(line)
        if not (intact or (intact is None and line.endswith(b"\n") and not self._is_sealed)):
            return None
        try:
            entry: Entry = _DECODERS[self.is_compact].decode(line)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None
        return msgspec.structs.replace(entry, part=place // _PLACES_PER_PART) if self.is_compact else entry

    def entry_at(self, place: int) -> Entry | None:
        return next((self._decoded(*one) for one in self._lines_of_part(place)), None)

    def entries(self) -> Iterator[Entry]:
        """Yield the index's entries in order.

        A round whose line is damaged gets an entry with the fault `DAMAGED`. The last of each stretch of rounds that
        has been pruned gets one with the fault `PRUNED`.
        """
        return (entry for _, entry in self.located_entries())

    def located_entries(self, first_place: int = 0) -> Iterator[tuple[int, Entry]]:
        """As `entries`, from a place in the index on, and with the place of each entry's line."""
        following, damaged, place = 0, 0, first_place
        for place, line in self._lines(first_place):
            entry = self._decoded(place, line)
            if isinstance(entry, CompactEntry):
                if entry.round < following:
                    continue  # The run was killed after it had copied this round, and before it pruned the original.
                if (pruned := min(entry.previous, entry.round - 1) - damaged) >= following:
                    yield place, Entry(round=pruned, start_sample=0, faults=(str(PRUNED),))
                    following = pruned + 1
            if entry is None or entry.round < following:
                # An incomplete last line is not damage: the recorder stopped before that round counted as recorded.
                damaged += line.endswith(b"\n") and bool(line.strip())
                continue
            # Damage to line ends can join or split lines, so the gap in round numbers says how many were lost.
            lost = range(following, min(entry.round, following + damaged * _LONGEST_LINE_BYTES // 2**7))
            yield from ((place, _unreadable(index)) for index in lost)
            yield place, entry
            following, damaged = entry.round + 1, 0
        if damaged:
            yield place, _unreadable(following)

    def findings(self) -> list[Finding]:
        """Report a damaged manifest or an incomplete last round. Damaged rounds are reported by their faults."""
        found = [RECORDING_DAMAGED(reason) for reason in self._damage[:1]]
        last, (*line,) = deque(self.entries(), 1), deque(self._lines(), 1)
        records = max((entry.record + 1 for entry in self.entries() if entry.record is not None), default=0)
        first = layout.iq_path(self.folder, 0)
        more_iq = (
            not self.is_compact
            and first.is_file()
            and first.stat().st_size > records * layout.capture_bytes(self.run_config)[0]
        )
        is_cut = any(not one.endswith(b"\n") and not layout.is_intact(one) for _, one in line)
        if is_cut or (
            more_iq and not any(fault.cause == DAMAGED for entry in last for fault in from_text(entry.faults))
        ):
            evidence = "The recording ends in the middle of a round, as when a run is killed or is still going."
            found.append(TORN_TAIL(evidence))
        return found

    def result(self, entry: Entry) -> Calibration | None:
        """The calibration that was published for a round that has a verdict, or None if it is damaged."""
        try:
            if not isinstance(entry, CompactEntry):
                return load_calibration(layout.result_path(self.folder, entry.round))
            iq_bytes = 0 if entry.record is None else sum(layout.capture_bytes(self.run_config, is_compact=True))
            path = layout.part_path(self.folder, entry.part) / layout.PART_DATA
            return from_npz(_read(path, entry.at + iq_bytes, entry.result_bytes), path)
        except InputError:
            return None

    def rounds(self, last: int | None = None, within: range | None = None) -> Iterator[Round]:
        """Yield every round in order. A round that the live run discarded, or whose IQ is damaged, has faults.

        With `last`, yield only the last that many rounds that have no fault in the index. With `within`, yield only
        the rounds of those numbers.
        """
        self.require_iq()
        entries: Iterable[Entry] = (one for one in self.entries() if within is None or one.round in within)
        if last is not None:
            entries = deque((one for one in entries if one.faults in ((), (str(PRUNED),))), last)
        return (self.round_of(entry) if not entry.faults else _without_iq(entry) for entry in entries)

    def round_of(self, entry: Entry) -> Round:
        """The entry's round with its IQ, even if the live run skipped it. It has faults only if the IQ is damaged."""
        self.require_iq()
        try:
            captures = list(self._captures(entry))
        except InputError:
            if isinstance(entry, CompactEntry) and entry.part not in self.part_keys():
                return replace(_without_iq(entry), faults=(PRUNED,))
            raise
        pairs = zip(self.run_config.settings, captures, strict=True)
        faults = tuple(RoundFault(DAMAGED, settings.name) for settings, capture in pairs if capture is None)
        whole = tuple(capture for capture in captures if capture is not None and not faults)
        return replace(_without_iq(entry), captures=whole, faults=faults)

    def _captures(self, entry: Entry) -> Iterator[Samples | None]:
        """Yield each radio's capture [channel, sample], or None if it is damaged."""
        sizes = layout.capture_bytes(self.run_config, self.is_compact)
        for radio, (settings, size) in enumerate(zip(self.run_config.settings, sizes, strict=True)):
            if isinstance(entry, CompactEntry):
                path = layout.part_path(self.folder, entry.part) / layout.PART_DATA
                offset = entry.at + sum(sizes[:radio]) if len(entry.scale) == len(sizes) else -1
            else:
                path, offset = layout.iq_path(self.folder, radio), (entry.record or 0) * size
            raw = b"" if entry.record is None else _read(path, offset, size)
            if not raw or (zlib.crc32(raw),) != entry.crc32[radio : radio + 1]:
                yield None
            elif isinstance(entry, CompactEntry):
                yield Packed(np.frombuffer(raw, "<i4").reshape(len(settings.channels), -1), entry.scale[radio], ())[:]
            else:
                yield np.ascontiguousarray(np.frombuffer(raw, layout.SAMPLE).reshape(-1, len(settings.channels)).T)


def _read(path: Path, offset: int, size: int) -> bytes:
    """Read a range of a file, or return no bytes if any of it is missing or unreadable."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Copy the whole folder.") from error
    with file:
        try:
            is_there = 0 <= offset <= offset + size <= os.fstat(file.fileno()).st_size
            return os.pread(file.fileno(), size, offset) if is_there else b""
        except OSError:  # A bad sector.
            return b""


def _without_iq(entry: Entry) -> Round:
    faults = from_text(entry.faults)
    return Round(entry.round, entry.start_sample, (), faults, entry.restarts, entry.worker, entry.generation)


def _unreadable(index: int) -> Entry:
    return Entry(round=index, start_sample=0, faults=(f"{layout.INDEX}: {DAMAGED}",))
