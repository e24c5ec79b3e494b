"""Writes a recording. A round counts as recorded once its line is in the index, which is written last."""

import shutil
import zlib
from array import array
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.core.calibration import Calibration
from testbed.core.capture import Capture, Packed
from testbed.core.files import replacing
from testbed.core.round_fault import as_text
from testbed.core.run_config import Round, RunConfig
from testbed.io.output import clear_results
from testbed.io.recording import layout
from testbed_drivers.radio import Samples

# Disk space kept free for the end of a run: its plot, and a SigMF segment for each radio and round.
_CLOSING_BYTES, _SEGMENT_BYTES = 2**20, 160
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


def sigmf_global(run_config: RunConfig, channels: int, description: str) -> dict[str, Any]:
    import sigmf

    return {
        "core:datatype": "cf32_le",
        "core:version": sigmf.__specification__,
        "core:sample_rate": run_config.settings[0].sample_rate_hz,
        "core:num_channels": channels,
        "core:recorder": "ota-testbed",
        "core:description": description,
    }


def sigmf_segment(run_config: RunConfig, radio: int, sample_in_file: int, sample_on_clock: int) -> dict[str, Any]:
    settings = run_config.settings[radio]
    unix_s = run_config.epoch_unix_s + sample_on_clock / settings.sample_rate_hz
    return {
        "core:sample_start": sample_in_file,
        "core:global_index": sample_on_clock,
        "core:frequency": settings.carrier_hz,
        "core:datetime": f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
    }


class RecordingWriter:
    """Replaces any recording in `folder`, and leaves other files there alone."""

    def __init__(self, folder: Path, run_config: RunConfig, lab_text: str) -> None:
        self._folder, self._run_config, self._starts = folder, run_config, array("q")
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
        paths = [*(layout.iq_path(folder, radio) for radio in range(len(run_config.settings))), folder / layout.INDEX]
        *self._iq, self._index = (self._files.enter_context(FileIO(path, "w")) for path in paths)
        self._describe_iq()

    @property
    def has_room(self) -> bool:
        """Whether the disk has space for another round, and for the files that end the run."""
        segments = len(self._starts) * len(self._iq)
        needed = _SPARE_ROUNDS * self._round_bytes + _CLOSING_BYTES + segments * _SEGMENT_BYTES
        disk = shutil.disk_usage(self._folder)
        return disk.free > needed or not disk.total  # Some network file systems give no size.

    def append(self, round_: Round, calibration: Calibration | None) -> None:
        """Write one round. If that raises, whatever was written of the round is removed."""
        ends = [(file, file.tell()) for file in (*self._iq, self._index)]
        try:
            self._append(round_, calibration)
        except BaseException:
            with suppress(OSError):
                for file, end in ends[::-1]:
                    file.truncate(file.seek(end))
                layout.result_path(self._folder, round_.index).unlink(missing_ok=True)
            raise
        self._starts.extend([round_.start_sample] * bool(round_.captures))

    def _append(self, round_: Round, calibration: Calibration | None) -> None:
        checksums = []
        for file, capture in zip(self._iq, round_.captures, strict=False):
            interleaved = np.ascontiguousarray(_transposed(capture), dtype=layout.SAMPLE).view(np.uint8).data
            write_all(file, interleaved)
            checksums.append(zlib.crc32(interleaved))
        if calibration is not None:
            calibration.save(layout.result_path(self._folder, round_.index))
        entry = layout.Entry(
            round=round_.index,
            start_sample=round_.start_sample,
            faults=as_text(round_.faults),
            restarts=round_.restarts,
            worker=round_.worker,
            generation=round_.generation,
            record=len(self._starts) if checksums else None,
            crc32=tuple(checksums),
            verdict=None if calibration is None else calibration.status,
            residual_db=None if calibration is None else calibration.residual_db,
        )
        write_all(self._index, layout.sealed(msgspec.json.encode(entry)))

    def close(self) -> None:
        self._files.close()
        self._describe_iq()

    def _describe_iq(self) -> None:
        """Write each radio's SigMF metadata, with a capture segment for every round stored so far."""
        run_config, schedule = self._run_config, self._run_config.schedule
        for radio, (settings, span) in enumerate(zip(run_config.settings, schedule.captures, strict=True)):
            captures = [
                sigmf_segment(run_config, radio, record * span.count, start + span.start)
                for record, start in enumerate(self._starts)
            ]
            antennas = ", ".join(run_config.antenna[antenna] for antenna in schedule.antennas_of(radio))
            described = sigmf_global(run_config, len(settings.channels), f"Calibration pilots heard by {antennas}")
            described["core:hw"] = f"{settings.name} ({settings.driver})"
            with replacing(layout.iq_path(self._folder, radio, "meta")) as file:
                file.write(msgspec.json.encode({"global": described, "captures": captures, "annotations": []}))
