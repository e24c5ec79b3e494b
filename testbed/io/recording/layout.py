"""A recording's files, and the checksums on its manifest and its index. See `docs/files.md`.

The manifest and each line of the index are JSON objects that end with `check`, the CRC-32 of all the bytes before that
key. Older recordings have no `check`.
"""

import re
import zlib
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.finding import Status
from testbed.core.run_config import RunConfig
from testbed.io.output import CALIBRATION, TRUTH

# In version 2 the last radios may be users. A recording with none is written as 1. Version 3 is the compact format.
FORMAT_VERSION = COMPACT_VERSION = 3
MANIFEST, SPARE_MANIFEST = "recording.json", "recording.copy.json"
LAB, INDEX, IQ, RESULTS = "lab.yaml", "rounds.jsonl", "iq", "results"
FIGURES, PARTS, PART_DATA = "figures.bin", "parts", "rounds.bin"
# Outside `iq/`, where programs expect one SigMF file for each radio and no other.
PILOTS = "pilots.sigmf-data"
SAMPLE = np.dtype("<c8")

_PART = re.compile(r"(\d{9})(-faults)?")
_CHECK = re.compile(rb',\s*"check": ?(\d{1,10})\s*}\s*\Z')


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    format_version: int
    run_config: RunConfig = msgspec.field(name="session")
    has_iq: bool = True


class Entry(msgspec.Struct, frozen=True, kw_only=True):
    """One round's line in the index. `record` is its position in the IQ files, if any, and `crc32` is [radio]."""

    round: int
    start_sample: int
    faults: tuple[str, ...]
    record: int | None = None
    crc32: tuple[int, ...] = ()
    verdict: Status | None = None
    residual_db: float | None = None
    restarts: tuple[int | None, ...] = ()
    worker: int = 0
    generation: int = 0


class CompactEntry(Entry, frozen=True, kw_only=True):
    """One round's line in the index of a part of a compact recording.

    Attributes:
        part: The key of its part. The reader sets it from the folder's name.
        previous: The round that was recorded before it, or -1. If the recording lacks that one, it was pruned.
        at: The first byte of its data in `rounds.bin`: each radio's IQ if `record` is not None, and then its result.
        scale: [radio], the value of one step of the 16-bit samples.
    """

    part: int = 0
    previous: int = -1
    at: int = 0
    result_bytes: int = 0
    scale: tuple[float, ...] = ()


def part_key(number: int, of_faults: bool) -> int:
    """Parts sort by their keys in the order of their rounds. `number` counts from 1."""
    return 2 * number + (not of_faults)


def part_path(folder: Path, key: int) -> Path:
    """The folder of a part. The key 0 stands for a recording that is not compact, which is its own only part."""
    return folder / PARTS / f"{key // 2:09d}{'' if key % 2 else '-faults'}" if key else folder


def part_keys(folder: Path) -> list[int]:
    found = (_PART.fullmatch(path.parent.name) for path in folder.glob(f"{PARTS}/*/{INDEX}"))
    return sorted(part_key(int(one[1]), bool(one[2])) for one in found if one and int(one[1]))


def sealed(document: bytes) -> bytes:
    """Append `check` and a line end to a JSON object."""
    body = document[:-1].rstrip()
    return b'%s,"check":%d}\n' % (body, zlib.crc32(body))


def manifest_text(manifest: Manifest) -> bytes:
    return sealed(msgspec.json.format(msgspec.json.encode(manifest)))


def is_intact(document: bytes) -> bool | None:
    """Whether `check` matches, or None if there is none. CRLF counts as LF, since Windows may convert line ends."""
    document = document.replace(b"\r\n", b"\n")
    found = _CHECK.search(document, max(len(document) - 40, 0))
    return found and int(found[1]) == zlib.crc32(document[: found.start()])


def is_recording(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() or (folder / SPARE_MANIFEST).is_file()


def belongs_to_recording(path: Path, coming: Path | None = None) -> bool:
    """Whether this is one of the files that a run records, which no other command may replace.

    The folder `coming` counts as a recording already.
    """
    path, names = path.resolve(), (MANIFEST, SPARE_MANIFEST, LAB, INDEX, FIGURES, CALIBRATION, TRUTH)
    folders = [one.parent for one in path.parents[:2] if one.name in (IQ, RESULTS, PARTS)]
    folders += [path.parent] * (path.name in names or path.name.startswith("pilots.sigmf-"))
    return any(is_recording(folder) or (coming is not None and folder == coming.resolve()) for folder in folders)


def iq_path(folder: Path, radio: int, suffix: str = "data") -> Path:
    # Files are numbered, because a radio's name is the user's text and could point outside the folder.
    return folder / IQ / f"radio-{radio:03d}.sigmf-{suffix}"


def result_path(folder: Path, index: int) -> Path:
    return folder / RESULTS / f"{index:09d}.npz"


def capture_bytes(run_config: RunConfig, is_compact: bool = False) -> list[int]:
    """[radio]: the size of one round's IQ."""
    pairs = zip(run_config.schedule.captures, run_config.settings, strict=True)
    sample_bytes = SAMPLE.itemsize // 2 if is_compact else SAMPLE.itemsize
    return [span.count * len(settings.channels) * sample_bytes for span, settings in pairs]
