"""The files that a sweep reads: finding recordings, and telling when a file has changed."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from testbed.config.lab_file import LabFile
from testbed.core.errors import InputError
from testbed.core.files import read_bytes
from testbed.experiments.sweep import leaves
from testbed.io import output
from testbed.io.recording.layout import is_recording
from testbed.io.recording.reader import Recording


def _iq_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("iq/*.sigmf-data"))


def _within(folder: Path) -> Iterator[Path]:
    """A folder with IQ counts, so that a recording that has lost its manifest is reported and not passed over."""
    if is_recording(folder) or _iq_files(folder):
        yield folder
    else:
        for child in sorted(filter(Path.is_dir, folder.iterdir())):
            if not child.is_symlink() or is_recording(child):
                yield from _within(child)


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """Each once. Beside others, a folder that holds none stands for itself, and will be a row with its error."""
    found = {path: list(_within(path)) for path in paths}
    if not any(found.values()):
        raise InputError(f"{paths[0]} holds no recording. Give a lab file, or folders that `testbed run` wrote.")
    once: dict[Path, Path] = {}
    for path, inside in found.items():
        for folder in inside or [path]:
            once.setdefault(folder.resolve(), folder)
    return list(once.values())


def recording_digest(stored: Recording) -> str:
    """The same for a copy. It covers the IQ through the checksums in the index."""
    digest = hashlib.sha256(msgspec.json.encode([stored.run_config, list(stored.entries())]))
    if (truth := stored.folder / output.TRUTH).exists():
        digest.update(read_bytes(truth))
    return digest.hexdigest()


def iq_stamp(folder: Path) -> list[tuple[int, int]]:
    """Changes when IQ is damaged or restored, and costs no reading of it."""
    return [(status.st_size, status.st_ctime_ns) for status in map(os.stat, _iq_files(folder))]


def named_files(lab_file: LabFile) -> dict[str, str]:
    """The digest of each file that a value names. The bus's keys are left out, since a trial has no bus."""
    digests = {}
    for key, value in leaves(lab_file.document.value):
        with suppress(OSError, ValueError):
            if key[0] != "network" and value and (path := lab_file.path_of(value)).is_file():
                digests[value] = hashlib.sha256(path.read_bytes()).hexdigest()
    return digests
