"""Writes a recording. A round counts as recorded once its line is in the index, which is written last."""

import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from testbed.core.arrays import Real
from testbed.core.calibration import Calibration
from testbed.core.capture import Capture, Packed
from testbed.core.files import replacing
from testbed.core.round_fault import as_text
from testbed.core.run_config import Round, RunConfig
from testbed.io.output import clear_results
from testbed.io.recording import layout
from testbed.io.recording.disk_space import has_room, needed_room
from testbed.io.recording.figures_table import new_row, row_type
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.sigmf_files import SigmfFiles
from testbed_drivers.radio import Samples

E = TypeVar("E", bound=layout.Entry)


def write_all(file: FileIO, data: bytes | memoryview) -> None:
    left = memoryview(data).cast("B")
    while left:
        left = left[file.write(left) :]


def _transposed(capture: Capture) -> Samples:
    """[sample, channel]. Packed samples are half the size, so they are reordered before they are converted."""
    if isinstance(capture, Packed):
        return Packed(np.stack(list(capture.words), axis=1), capture.scale, ())[:]
    return capture.T


@contextmanager
def all_or_nothing(files: Sequence[FileIO]) -> Iterator[None]:
    """If the block raises, what it appended to these files is cut off again, the last file first."""
    ends = [(file, file.tell()) for file in files]
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for file, end in ends[::-1]:
                file.truncate(file.seek(end))
        raise


def begin_folder(folder: Path, lab_text: str, manifest: layout.Manifest | None) -> None:
    """Remove any recording in `folder`, leave other files there alone, and describe the new one."""
    # The old index goes first, so that a crash cannot leave its lines describing the new IQ.
    (folder / layout.INDEX).unlink(missing_ok=True)
    if layout.is_recording(folder):
        for name in (layout.IQ, layout.RESULTS, layout.PARTS):
            shutil.rmtree(folder / name, ignore_errors=True)
        for path in (folder / layout.FIGURES, *folder.glob("pilots.sigmf-*")):
            path.unlink(missing_ok=True)
    clear_results(folder)
    with replacing(folder / layout.LAB) as file:
        file.write(lab_text.encode())
    for name in (layout.MANIFEST, layout.SPARE_MANIFEST):
        if manifest is None:
            (folder / name).unlink(missing_ok=True)
        else:
            with replacing(folder / name) as file:
                file.write(layout.manifest_text(manifest))


def new_entry(kind: type[E], round_: Round, calibration: Calibration | None, **of_files: Any) -> E:
    return kind(
        round=round_.index,
        start_sample=round_.start_sample,
        faults=as_text(round_.faults),
        restarts=round_.restarts,
        worker=round_.worker,
        generation=round_.generation,
        verdict=None if calibration is None else calibration.status,
        residual_db=None if calibration is None else calibration.residual_db,
        **of_files,
    )


class RecordingWriter:
    """Writes the plain format, with the IQ as SigMF and a file for each result."""

    def __init__(self, folder: Path, run_config: RunConfig, lab_text: str) -> None:
        self._folder, self._records = folder, 0
        self._row_type, self._needed = row_type(run_config.schedule), needed_room(run_config)
        begin_folder(folder, lab_text, layout.Manifest(2 if run_config.schedule.users else 1, run_config))
        (folder / layout.IQ).mkdir(exist_ok=True)
        self._stack = ExitStack()
        paths = [layout.iq_path(folder, radio) for radio in range(len(run_config.settings))]
        paths += [folder / layout.FIGURES, folder / layout.INDEX]
        self._files = [self._stack.enter_context(FileIO(path, "w")) for path in paths]
        self._sigmf = SigmfFiles(folder, run_config)
        self._sigmf.describe(list)

    @property
    def has_room(self) -> bool:
        """Whether the disk has space for another round, and for the files that end the run."""
        return has_room(self._folder, self._needed, self._records * self._sigmf.bytes_per_round)

    def append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None = None) -> int:
        """Write one round, with the `band_figures` of its own estimate, and return its size in bytes.

        If that raises, none of the round stays.
        """
        path, before = layout.result_path(self._folder, round_.index), sum(map(FileIO.tell, self._files))
        try:
            with all_or_nothing(self._files):
                self._append(round_, calibration, own_figures)
        except BaseException:
            with suppress(OSError):
                path.unlink(missing_ok=True)
            raise
        self._records += bool(round_.captures)
        of_result = 0 if calibration is None else path.stat().st_size
        return sum(map(FileIO.tell, self._files)) - before + of_result + self._sigmf.bytes_per_round

    def _append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None) -> None:
        (*iq, figures, index), checksums = self._files, []
        for file, capture in zip(iq, round_.captures, strict=False):
            interleaved = np.ascontiguousarray(_transposed(capture), dtype=layout.SAMPLE).view(np.uint8).data
            write_all(file, interleaved)
            checksums.append(zlib.crc32(interleaved))
        if calibration is not None:
            calibration.save(layout.result_path(self._folder, round_.index))
            write_all(figures, new_row(self._row_type, round_.index, calibration, own_figures).tobytes())
        record = self._records if checksums else None
        entry = new_entry(layout.Entry, round_, calibration, record=record, crc32=tuple(checksums))
        write_all(index, layout.sealed(msgspec.json.encode(entry)))

    def close(self) -> None:
        self._stack.close()
        self._sigmf.describe(RecordingReader(self._folder).entries)
