"""Writes a recording. A round counts as recorded once its line is in the index, which is written last."""

import shutil
import zlib
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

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
from testbed.io.recording.figures_table import new_row, row_type
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.sigmf_files import SigmfFiles
from testbed_drivers.radio import Samples

# Disk space kept free for the plot at the end of a run.
_CLOSING_BYTES = 2**20
# Space for the next round, and for the last calibration and the simulator's truth, which are each about as large.
_SPARE_ROUNDS = 4


def write_all(file: FileIO, data: bytes | memoryview) -> None:
    left = memoryview(data).cast("B")
    while left:
        left = left[file.write(left) :]


def _transposed(capture: Capture) -> Samples:
    """[sample, channel]. Packed samples are half the size, so they are reordered before they are converted."""
    if isinstance(capture, Packed):
        return Packed(np.stack(list(capture.words), axis=1), capture.scale, ())[:]
    return capture.T


class RecordingWriter:
    """Replaces any recording in `folder`, and leaves other files there alone."""

    def __init__(self, folder: Path, run_config: RunConfig, lab_text: str) -> None:
        self._folder, self._run_config, self._records = folder, run_config, 0
        self._row_type = row_type(run_config.schedule)
        self._round_bytes = sum(layout.capture_bytes(run_config))
        # The old index goes first, so that a crash cannot leave its lines describing the new IQ.
        (folder / layout.INDEX).unlink(missing_ok=True)
        if layout.is_recording(folder):
            for name in (layout.IQ, layout.RESULTS):
                shutil.rmtree(folder / name, ignore_errors=True)
        clear_results(folder)
        version = layout.FORMAT_VERSION if run_config.schedule.users else 1
        manifest = layout.sealed(msgspec.json.format(msgspec.json.encode(layout.Manifest(version, run_config))))
        for name, content in (
            (layout.LAB, lab_text.encode()),
            (layout.MANIFEST, manifest),
            (layout.SPARE_MANIFEST, manifest),
        ):
            with replacing(folder / name) as file:
                file.write(content)
        (folder / layout.IQ).mkdir(exist_ok=True)
        self._files = ExitStack()
        paths = [layout.iq_path(folder, radio) for radio in range(len(run_config.settings))]
        paths += [folder / layout.FIGURES, folder / layout.INDEX]
        *self._iq, self._figures, self._index = (self._files.enter_context(FileIO(path, "w")) for path in paths)
        self._sigmf = SigmfFiles(folder, run_config)
        self._sigmf.describe(list)

    @property
    def has_room(self) -> bool:
        """Whether the disk has space for another round, and for the files that end the run."""
        needed = _SPARE_ROUNDS * self._round_bytes + _CLOSING_BYTES + self._records * self._sigmf.bytes_per_round
        disk = shutil.disk_usage(self._folder)
        return disk.free > needed or not disk.total  # Some network file systems give no size.

    def append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None = None) -> None:
        """Write one round, with the `band_figures` of its own estimate. If that raises, none of the round stays."""
        ends = [(file, file.tell()) for file in (*self._iq, self._figures, self._index)]
        try:
            self._append(round_, calibration, own_figures)
        except BaseException:
            with suppress(OSError):
                for file, end in ends[::-1]:
                    file.truncate(file.seek(end))
                layout.result_path(self._folder, round_.index).unlink(missing_ok=True)
            raise
        self._records += bool(round_.captures)

    def _append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None) -> None:
        checksums = []
        for file, capture in zip(self._iq, round_.captures, strict=False):
            interleaved = np.ascontiguousarray(_transposed(capture), dtype=layout.SAMPLE).view(np.uint8).data
            write_all(file, interleaved)
            checksums.append(zlib.crc32(interleaved))
        if calibration is not None:
            calibration.save(layout.result_path(self._folder, round_.index))
            write_all(self._figures, new_row(self._row_type, round_.index, calibration, own_figures).tobytes())
        entry = layout.Entry(
            round=round_.index,
            start_sample=round_.start_sample,
            faults=as_text(round_.faults),
            restarts=round_.restarts,
            worker=round_.worker,
            generation=round_.generation,
            record=self._records if checksums else None,
            crc32=tuple(checksums),
            verdict=None if calibration is None else calibration.status,
            residual_db=None if calibration is None else calibration.residual_db,
        )
        write_all(self._index, layout.sealed(msgspec.json.encode(entry)))

    def close(self) -> None:
        self._files.close()
        self._sigmf.describe(RecordingReader(self._folder).entries)
