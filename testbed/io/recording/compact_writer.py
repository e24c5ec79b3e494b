"""Writes a compact recording: 16-bit samples and the results in few files, within a size. See `docs/files.md`."""

import math
import zlib
from pathlib import Path
from typing import Literal, cast

import numpy as np

from testbed.core.arrays import Real
from testbed.core.calibration import Calibration, as_npz
from testbed.core.capture import Packed
from testbed.core.errors import InputError
from testbed.core.phase_history import most_history_bytes
from testbed.core.round_fault import NOT_RECORDED, SKIPPED
from testbed.core.run_config import Round, RunConfig
from testbed.io.recording import layout
from testbed.io.recording.disk_space import has_room, needed_room
from testbed.io.recording.figures_table import new_row, row_type
from testbed.io.recording.parts import Parts
from testbed.io.recording.writer import begin_folder, new_entry

Kept = Literal["all", "results", "none"]

_PLOT_BYTES, _FEWEST_ROUNDS = 2**20, 24


def room_for_parts(run_config: RunConfig, lab_text: str, kept: Kept, max_gb: float | None) -> float:
    """The bytes that `max_gb` leaves for rounds, after the folder's other files. Raises InputError if too few."""
    if max_gb is None or kept == "none":
        return math.inf
    schedule, radios = run_config.schedule, len(run_config.settings)
    columns = schedule.antennas if schedule.users else 1
    result_bytes = 16 * len(run_config.antenna) * columns * schedule.numerology.subcarriers + 8192 * (1 + radios)
    round_bytes = result_bytes + sum(layout.capture_bytes(run_config, is_compact=True)) * (kept == "all")
    described = 2 * len(layout.manifest_text(layout.Manifest(layout.COMPACT_VERSION, run_config))) + len(lab_text)
    # The run ends with a plot, its last calibration and the simulator's truth.
    others = described + _PLOT_BYTES + most_history_bytes(radios) + 2 * result_bytes
    if max_gb * 1e9 < (least := others + _FEWEST_ROUNDS * round_bytes):
        raise InputError(
            f"max_gb is {max_gb:g}, which is too small for this array's rounds. "
            f"Give {math.ceil(least / 1e6) / 1e3:g} or more."
        )
    return max_gb * 1e9 - others


class CompactWriter:
    """It is used as a `RecordingWriter` is. If `kept` is "none", the folder gets no rounds and is no recording."""

    def __init__(self, folder: Path, run_config: RunConfig, lab_text: str, kept: Kept, max_gb: float | None) -> None:
        self._folder, self._kept, self._needed = folder, kept, needed_room(run_config)
        self._row_type, self._records, self._previous = row_type(run_config.schedule), 0, -1
        self._state: set[object] = set()
        most_bytes = room_for_parts(run_config, lab_text, kept, max_gb)
        manifest = layout.Manifest(layout.COMPACT_VERSION, run_config, has_iq=kept == "all")
        begin_folder(folder, lab_text, None if kept == "none" else manifest)
        iq_bytes = sum(layout.capture_bytes(run_config, is_compact=True))
        self._parts = None if kept == "none" else Parts(folder, most_bytes, iq_bytes, self._row_type)

    @property
    def has_room(self) -> bool:
        return self._parts is None or has_room(self._folder, self._needed)

    def append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None = None) -> int:
        if self._parts is None:
            return 0
        if self._has_changed(round_, calibration):
            self._parts.keep_around(round_.index)
        captures = round_.captures if self._kept == "all" else ()
        packed = [one if isinstance(one, Packed) else cast(Packed, Packed.of(one)) for one in captures]
        iq = [np.ascontiguousarray(one.words, "<i4").data.cast("B") for one in packed]
        result, row = b"", b""
        if calibration is not None:
            result, row = as_npz(calibration), new_row(self._row_type, round_.index, calibration, own_figures).tobytes()
        entry = new_entry(
            layout.CompactEntry,
            round_,
            calibration,
            record=self._records if iq else None,
            crc32=tuple(map(zlib.crc32, iq)),
            scale=tuple(one.scale for one in packed),
            previous=self._previous,
            result_bytes=len(result),
        )
        size_bytes = self._parts.append(entry, [*iq, result], row)
        self._records, self._previous = self._records + bool(iq), round_.index
        return size_bytes

    def _has_changed(self, round_: Round, calibration: Calibration | None) -> bool:
        """Whether a finding or a round's fault has begun or ended. A host that is merely busy is no fault."""
        state: set[object] = {fault for fault in round_.faults if fault not in (SKIPPED, NOT_RECORDED)}
        if calibration is not None:
            state = {(finding.code, finding.antennas) for finding in calibration.findings}
        elif not state:
            return False
        before, self._state = self._state, state
        return state != before

    def close(self) -> None:
        if self._parts is not None:
            self._parts.close()
