"""Finds the recordings that a sweep replays, and detects changes to its input files."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from testbed.config.lab_file import LabFile
from testbed.core.errors import InputError
from testbed.core.files import read_bytes
from testbed.io import output
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import RecordingReader


def _iq_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("iq/*.sigmf-data"))


def _within(folder: Path) -> Iterator[Path]:
    """Yield the recordings under `folder`. Any folder with IQ counts, so that a lost manifest gets reported."""
    if is_recording(folder) or _iq_files(folder):
        yield folder
    else:
        for child in sorted(filter(Path.is_dir, folder.iterdir())):
            if not child.is_symlink() or is_recording(child):
                yield from _within(child)


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """Return the recordings under `paths`, without duplicates. Raises InputError if there are none at all.

    A path that holds no recording is returned as it is, so that the sweep shows an error row for it.
    """
    found = {path: list(_within(path)) for path in paths}
    if not any(found.values()):
        raise InputError(f"{paths[0]} holds no recording. Give a lab file, or folders that `testbed run` wrote.")
    once: dict[Path, Path] = {}
    for path, inside in found.items():
        for folder in inside or [path]:
            once.setdefault(folder.resolve(), folder)
    return list(once.values())


def recording_digest(stored: RecordingReader) -> str:
    """Return a hash of a recording's content, wherever it is stored. The index's checksums stand in for the IQ."""
    digest = hashlib.sha256(msgspec.json.encode([stored.run_config, list(stored.entries())]))
    if (truth := stored.folder / output.TRUTH).exists():
        digest.update(read_bytes(truth))
    return digest.hexdigest()


def iq_stamp(folder: Path) -> list[tuple[int, int]]:
    """Return each IQ file's size and change time, which reveal damage or repair without reading the file."""
    return [(status.st_size, status.st_ctime_ns) for status in map(os.stat, _iq_files(folder))]


def named_files(lab_file: LabFile) -> dict[str, str]:
    """Return a hash of each file that the lab file refers to, except the bus's keys, which a trial does not use."""
    digests = {}
    for key, value in lab_file.document.scalars.items():
        with suppress(OSError, ValueError):
            if key[0] != "network" and value and (path := lab_file.path_of(value)).is_file():
                digests[value] = hashlib.sha256(path.read_bytes()).hexdigest()
    return digests
