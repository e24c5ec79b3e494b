"""A recording: a folder with each radio's IQ as SigMF, and each round's result. See `docs/files.md`.

A round counts as recorded once its line is in `rounds.jsonl`, which is written last.
"""

import shutil
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.model.calibration import Calibration, check_version, load_calibration
from testbed.model.errors import InputError
from testbed.model.files import read_bytes, replacing
from testbed.model.finding import Status
from testbed.model.session import Round, Session

# In version 2 the last radios may be users. A recording with none is written as 1.
FORMAT_VERSION = 2
CALIBRATION, PLOT, TRUTH, REPORT = "calibration.npz", "calibration.png", "truth.npz", "report.html"
_MANIFEST, _LAB, _INDEX, _IQ, _RESULTS = "recording.json", "lab.yaml", "rounds.jsonl", "iq", "results"
_SAMPLE = np.dtype("<c8")


class _Manifest(msgspec.Struct, frozen=True):
    format_version: int
    session: Session


class Entry(msgspec.Struct, frozen=True, kw_only=True):
    """One line of the index. `record` counts the rounds whose IQ is stored; `crc32` is one per radio."""

    round: int
    start_sample: int
    faults: tuple[str, ...]
    record: int | None
    crc32: tuple[int, ...]
    verdict: Status | None
    residual_db: float | None
    restarts: tuple[int | None, ...] = ()
    worker: int = 0


def check_output(folder: Path, force: bool) -> None:
    """Raise unless results may be written to `folder`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output is a folder. Choose another --out.")
    if not force and folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Choose another --out, or overwrite it with --force.")


def fresh_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    folders = (Path("calib_sessions", stem if n == 1 else f"{stem}-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def is_recording(folder: Path) -> bool:
    return (folder / _MANIFEST).is_file()


def verifications(folder: Path) -> list[Path]:
    """What `testbed verify` left beside the folder's calibration, oldest first."""
    return sorted(folder.glob("verification-[0-9][0-9][0-9][0-9].npz"))


def next_verification(calibration: Path) -> Path | None:
    """None unless that file is an output folder's result."""
    if calibration.name != CALIBRATION:
        return None
    last = max((int(path.stem[-4:]) for path in verifications(calibration.parent)), default=0)
    return calibration.with_name(f"verification-{last + 1:04d}.npz")


def clear_results(folder: Path) -> None:
    for path in (*(folder / name for name in (CALIBRATION, PLOT, TRUTH, REPORT)), *verifications(folder)):
        path.unlink(missing_ok=True)


def _iq_path(folder: Path, radio: int, suffix: str = "data") -> Path:
    # Numbered, not named: a radio's name is the user's text and must not steer a path.
    return folder / _IQ / f"radio-{radio:03d}.sigmf-{suffix}"


def _result_path(folder: Path, index: int) -> Path:
    return folder / _RESULTS / f"{index:09d}.npz"


def _entries(folder: Path) -> Iterator[Entry]:
    decoder = msgspec.json.Decoder(Entry)
    with (folder / _INDEX).open("rb") as index:
        for number, line in enumerate(index, 1):
            if not line.endswith(b"\n"):
                return  # The recorder was cut off in mid-line, so this round was never reported.
            try:
                yield decoder.decode(line)
            except msgspec.DecodeError as error:
                raise InputError(
                    f"{folder / _INDEX}:{number}: This line is damaged ({error}). Remove it to replay the rest."
                ) from error


class RecordingWriter:
    """Replaces any recording in `folder`, and leaves other files there alone."""

    def __init__(self, folder: Path, session: Session, lab_text: str) -> None:
        self._folder, self._session = folder, session
        self._records = 0
        self._last: Calibration | None = None
        if is_recording(folder):
            for name in (_IQ, _RESULTS):
                shutil.rmtree(folder / name, ignore_errors=True)
        clear_results(folder)
        with replacing(folder / _LAB) as file:
            file.write(lab_text.encode())
        with replacing(folder / _MANIFEST) as file:
            version = FORMAT_VERSION if session.schedule.users else 1
            file.write(msgspec.json.format(msgspec.json.encode(_Manifest(version, session))))
        (folder / _IQ).mkdir(exist_ok=True)
        self._files = ExitStack()
        self._index = self._files.enter_context((folder / _INDEX).open("wb"))
        self._iq = [
            self._files.enter_context(_iq_path(folder, radio).open("wb")) for radio in range(len(session.settings))
        ]
        self._describe_iq()

    def append(self, round_: Round, calibration: Calibration | None, worker: int = 0) -> Entry:
        checksums = []
        for file, capture in zip(self._iq, round_.captures, strict=False):
            interleaved = np.ascontiguousarray(capture[:].T, dtype=_SAMPLE).data
            file.write(interleaved)
            file.flush()
            checksums.append(zlib.crc32(interleaved))
        if calibration is not None:
            calibration.save(_result_path(self._folder, round_.index))
            self._last = calibration
        entry = Entry(
            round=round_.index,
            start_sample=round_.start_sample,
            faults=round_.faults,
            restarts=round_.restarts,
            worker=worker,
            record=self._records if checksums else None,
            crc32=tuple(checksums),
            verdict=None if calibration is None else calibration.status,
            residual_db=None if calibration is None else calibration.residual_db,
        )
        self._records += bool(checksums)
        self._index.write(msgspec.json.encode(entry) + b"\n")
        self._index.flush()
        return entry

    def close(self) -> None:
        self._files.close()
        if self._last is not None:
            self._last.save(self._folder / CALIBRATION)
        self._describe_iq()

    def _describe_iq(self) -> None:
        """Write each radio's SigMF metadata, with a capture segment for every round stored so far."""
        import sigmf

        session, schedule = self._session, self._session.schedule
        starts = [entry.start_sample for entry in _entries(self._folder) if entry.record is not None]
        for radio, (settings, span) in enumerate(zip(session.settings, schedule.captures, strict=True)):
            captures: list[dict[str, Any]] = []
            for record, start in enumerate(starts):
                unix_s = session.epoch_unix_s + (start + span.start) / settings.sample_rate_hz
                captures.append(
                    {
                        "core:sample_start": record * span.count,
                        "core:global_index": start + span.start,
                        "core:frequency": settings.carrier_hz,
                        "core:datetime": f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
                    }
                )
            antennas = ", ".join(session.antenna[antenna] for antenna in schedule.antennas_of(radio))
            described = {
                "core:datatype": "cf32_le",
                "core:version": sigmf.__specification__,
                "core:sample_rate": settings.sample_rate_hz,
                "core:num_channels": len(settings.channels),
                "core:recorder": "ota-testbed",
                "core:hw": f"{settings.name} ({settings.driver})",
                "core:description": f"Calibration pilots heard by {antennas}",
            }
            with replacing(_iq_path(self._folder, radio, "meta")) as file:
                file.write(msgspec.json.encode({"global": described, "captures": captures, "annotations": []}))


class Recording:
    """Reads a round at a time, so that memory does not grow with the recording."""

    def __init__(self, folder: Path) -> None:
        if not is_recording(folder) or not (folder / _INDEX).is_file():
            raise InputError(
                f"{folder} is not a recording: it needs {_MANIFEST} and {_INDEX}. "
                "Give a folder that `testbed run` or `testbed demo` wrote."
            )
        self.folder = folder
        manifest = read_bytes(folder / _MANIFEST)
        try:
            check_version(manifest, FORMAT_VERSION)
            self.session = msgspec.json.decode(manifest, type=_Manifest).session
        except (ValueError, msgspec.DecodeError) as error:
            raise InputError(f"{folder / _MANIFEST} cannot be read: {error}. Restore it from a copy.") from error

    def __len__(self) -> int:
        return sum(1 for _ in self.entries())

    def entries(self) -> Iterator[Entry]:
        return _entries(self.folder)

    def result(self, index: int) -> Calibration:
        """What was published for a round that has a verdict."""
        return load_calibration(_result_path(self.folder, index))

    def rounds(self, last: int | None = None) -> Iterator[Round]:
        """Every round in order. One that the live run discarded, or whose IQ is damaged, has faults.

        With `last`, only that many of the last that were whole.
        """
        for entry in self.entries() if last is None else deque((one for one in self.entries() if not one.faults), last):
            captures, faults = [], list(entry.faults)
            if entry.record is not None and not faults:
                for radio, settings in enumerate(self.session.settings):
                    size = self.session.schedule.captures[radio].count * len(settings.channels) * _SAMPLE.itemsize
                    raw = self._read(radio, entry.record * size, size)
                    if (zlib.crc32(raw),) == entry.crc32[radio : radio + 1]:
                        samples = np.frombuffer(raw, _SAMPLE).reshape(-1, len(settings.channels))
                        captures.append(np.ascontiguousarray(samples.T))
                    else:
                        faults.append(f"{settings.name}: damaged on disk")
            yield Round(
                entry.round,
                entry.start_sample,
                () if faults else tuple(captures),
                tuple(faults),
                entry.restarts,
                entry.worker,
            )

    def _read(self, radio: int, offset: int, size: int) -> bytes:
        path = _iq_path(self.folder, radio)
        try:
            with path.open("rb") as file:
                file.seek(offset)
                return file.read(size)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Copy the whole folder.") from error
