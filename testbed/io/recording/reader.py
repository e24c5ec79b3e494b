"""Reads a recording: each radio's IQ as SigMF, and each round's result. Only damaged rounds are lost."""

import os
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.calibration import Calibration, load_calibration
from testbed.core.errors import InputError
from testbed.core.files import check_version
from testbed.core.finding import Finding, FindingKind
from testbed.core.round_fault import DAMAGED, RoundFault, from_text
from testbed.core.run_config import Round, RunConfig
from testbed.core.wrong_kind import naming_wrong_kind
from testbed.io.recording import layout
from testbed.io.recording.layout import Entry

_LARGEST_MANIFEST_BYTES, _LONGEST_LINE_BYTES = 2**28, 2**20
_ENTRY = msgspec.json.Decoder(Entry)

RECORDING_DAMAGED = FindingKind("recording-damaged", ("warn",), "Its copy was used.")
TORN_TAIL = FindingKind("torn-tail", ("warn",), "That round is left out, and the rounds before it are complete.")


def _read_manifest(path: Path) -> tuple[RunConfig, bool]:
    """Return the run's configuration, and whether the file has a checksum.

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
        run_config = msgspec.json.decode(document, type=layout.Manifest).run_config
    except (OSError, RecursionError, msgspec.DecodeError) as error:
        raise ValueError(getattr(error, "strerror", error)) from error
    layout.capture_bytes(run_config)
    return run_config, bool(intact)


class RecordingReader:
    """A recording on disk. It is read one round at a time, so that memory use does not grow with its length."""

    def __init__(self, folder: Path) -> None:
        if not layout.is_recording(folder) or not (folder / layout.INDEX).is_file():
            with naming_wrong_kind(folder, "recording"):
                raise InputError(
                    f"{folder} is not a recording: it needs {layout.MANIFEST} and {layout.INDEX}. "
                    "Give a folder that `testbed run` or `testbed demo` wrote."
                )
        self.folder, self._damage = folder, list[str]()
        for name in (layout.MANIFEST, layout.SPARE_MANIFEST):
            try:
                self.run_config, self._is_sealed = _read_manifest(folder / name)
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

    def _lines(self, offset: int = 0) -> Iterator[bytes]:
        with (self.folder / layout.INDEX).open("rb") as index:
            index.seek(offset)
            yield from iter(partial(index.readline, _LONGEST_LINE_BYTES), b"")

    def entries(self) -> Iterator[Entry]:
        """Yield the index's entries in order. A round whose line is damaged gets an entry with the fault `DAMAGED`."""
        return (entry for _, entry in self.located_entries())

    def located_entries(self, offset: int = 0) -> Iterator[tuple[int, Entry]]:
        """As `entries`, from the byte `offset` of the index on, and with the offset of each entry's line."""
        following, damaged, end = 0, 0, offset
        for line in self._lines(offset):
            offset, end = end, end + len(line)
            intact, is_whole = layout.is_intact(line), line.endswith(b"\n")
            try:
                entry = _ENTRY.decode(line) if intact or (intact is None and is_whole and not self._is_sealed) else None
            except (msgspec.DecodeError, ValueError, RecursionError):
                entry = None
            if entry is None or entry.round < following:
                # An incomplete last line is not damage: the recorder stopped before that round counted as recorded.
                damaged += is_whole and bool(line.strip())
                continue
            # Damage to line ends can join or split lines, so the gap in round numbers says how many were lost.
            lost = range(following, min(entry.round, following + damaged * _LONGEST_LINE_BYTES // 2**7))
            yield from ((offset, _unreadable(index)) for index in lost)
            yield offset, entry
            following, damaged = entry.round + 1, 0
        if damaged:
            yield offset, _unreadable(following)

    def findings(self) -> list[Finding]:
        """Report a damaged manifest or an incomplete last round. Damaged rounds are reported by their faults."""
        found = [RECORDING_DAMAGED(reason) for reason in self._damage[:1]]
        last, (*line,) = deque(self.entries(), 1), deque(self._lines(), 1)
        records = max((entry.record + 1 for entry in self.entries() if entry.record is not None), default=0)
        first = layout.iq_path(self.folder, 0)
        more_iq = first.is_file() and first.stat().st_size > records * layout.capture_bytes(self.run_config)[0]
        is_cut = any(not one.endswith(b"\n") and not layout.is_intact(one) for one in line)
        if is_cut or (
            more_iq and not any(fault.cause == DAMAGED for entry in last for fault in from_text(entry.faults))
        ):
            evidence = "The recording ends in the middle of a round, as when a run is killed or is still going."
            found.append(TORN_TAIL(evidence))
        return found

    def result(self, index: int) -> Calibration | None:
        """The calibration that was published for a round that has a verdict, or None if its file is damaged."""
        try:
            return load_calibration(layout.result_path(self.folder, index))
        except InputError:
            return None

    def rounds(self, last: int | None = None, within: range | None = None) -> Iterator[Round]:
        """Yield every round in order. A round that the live run discarded, or whose IQ is damaged, has faults.

        With `last`, yield only the last that many rounds that have no fault in the index. With `within`, yield only
        the rounds of those numbers.
        """
        entries: Iterable[Entry] = (one for one in self.entries() if within is None or one.round in within)
        entries = entries if last is None else deque((one for one in entries if not one.faults), last)
        return (self.round_of(entry) if not entry.faults else _without_iq(entry) for entry in entries)

    def round_of(self, entry: Entry) -> Round:
        """The entry's round with its IQ, even if the live run skipped it. It has faults only if the IQ is damaged."""
        captures, faults = [], []
        sizes = layout.capture_bytes(self.run_config)
        for radio, (settings, size) in enumerate(zip(self.run_config.settings, sizes, strict=True)):
            raw = b"" if entry.record is None else self._read(radio, entry.record * size, size)
            if raw and (zlib.crc32(raw),) == entry.crc32[radio : radio + 1]:
                samples = np.frombuffer(raw, layout.SAMPLE).reshape(-1, len(settings.channels))
                captures.append(np.ascontiguousarray(samples.T))
            else:
                faults.append(RoundFault(DAMAGED, settings.name))
        return replace(_without_iq(entry), captures=() if faults else tuple(captures), faults=tuple(faults))

    def _read(self, radio: int, offset: int, size: int) -> bytes:
        """Read a range of a radio's IQ file, or return no bytes if any of it is missing or unreadable."""
        path = layout.iq_path(self.folder, radio)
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
