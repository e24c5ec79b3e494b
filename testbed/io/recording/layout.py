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

# In version 2 the last radios may be users. A recording with none is written as 1.
FORMAT_VERSION = 2
MANIFEST, SPARE_MANIFEST = "recording.json", "recording.copy.json"
LAB, INDEX, IQ, RESULTS = "lab.yaml", "rounds.jsonl", "iq", "results"
FIGURES = "figures.bin"
# Outside `iq/`, where programs expect one SigMF file for each radio and no other.
PILOTS = "pilots.sigmf-data"
SAMPLE = np.dtype("<c8")

_CHECK = re.compile(rb',\s*"check": ?(\d{1,10})\s*}\s*\Z')


class Manifest(msgspec.Struct, frozen=True):
    format_version: int
    run_config: RunConfig = msgspec.field(name="session")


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


def sealed(document: bytes) -> bytes:
    """Append `check` and a line end to a JSON object."""
    body = document[:-1].rstrip()
    return b'%s,"check":%d}\n' % (body, zlib.crc32(body))


def is_intact(document: bytes) -> bool | None:
    """Whether `check` matches, or None if there is none. CRLF counts as LF, since Windows may convert line ends."""
    document = document.replace(b"\r\n", b"\n")
    found = _CHECK.search(document, max(len(document) - 40, 0))
    return found and int(found[1]) == zlib.crc32(document[: found.start()])


def is_recording(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() or (folder / SPARE_MANIFEST).is_file()


def belongs_to_recording(path: Path) -> bool:
    """Whether this is one of the files that a run records, which no other command may replace."""
    path = path.resolve()
    if path.parent.name in (IQ, RESULTS):
        return is_recording(path.parent.parent)
    names = (MANIFEST, SPARE_MANIFEST, LAB, INDEX, FIGURES, CALIBRATION, TRUTH)
    return (path.name in names or path.name.startswith("pilots.sigmf-")) and is_recording(path.parent)


def iq_path(folder: Path, radio: int, suffix: str = "data") -> Path:
    # Files are numbered, because a radio's name is the user's text and could point outside the folder.
    return folder / IQ / f"radio-{radio:03d}.sigmf-{suffix}"


def result_path(folder: Path, index: int) -> Path:
    return folder / RESULTS / f"{index:09d}.npz"


def capture_bytes(run_config: RunConfig) -> list[int]:
    """[radio]: the size of one round's IQ."""
    pairs = zip(run_config.schedule.captures, run_config.settings, strict=True)
    return [span.count * len(settings.channels) * SAMPLE.itemsize for span, settings in pairs]
