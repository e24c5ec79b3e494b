"""`figures.bin`: one row of fixed size for each calibration, so that a long run's history is read in one pass.

A row holds only what follows from the round's result and IQ. So a row that is damaged or missing, as all are in a
recording of an older release, can be computed again.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Real
from testbed.core.band_figures import band_figures
from testbed.core.calibration import Calibration, expected_error_deg, thinned, tracking_of
from testbed.core.schedule import Schedule
from testbed.io.recording import layout

Rows = NDArray[np.void]

_BLOCK_BYTES, _SAMPLED_SUBCARRIERS = 2**22, 150


def row_type(schedule: Schedule) -> np.dtype[Any]:
    """`published` and `own` are `band_figures`. The radios' fields are those of their `PhaseModel`."""
    antennas, radios = schedule.antennas, schedule.antenna_radio[schedule.antennas - 1] + 1
    return np.dtype(
        [
            ("round", "<i8"),
            ("time_s", "<f8"),
            ("radio_phase_rad", "<f8", (radios,)),
            ("radio_since_s", "<f8", (radios,)),
            ("published", "<f4", (3, antennas)),
            ("own", "<f4", (3, antennas)),
            ("phase_error_deg", "<f4", (antennas,)),
            ("reference", "<i4"),
            ("crc32", "<u4"),
        ]
    )


def new_row(kind: np.dtype[Any], index: int, calibration: Calibration | None, own_figures: Real | None) -> Rows:
    """[1], the row of the round `index`. What is not given is NaN, and the reference -1."""
    row = np.zeros(1, kind)
    for name in ("time_s", "radio_phase_rad", "radio_since_s", "published", "phase_error_deg"):
        row[name] = np.nan
    row["round"], row["own"], row["reference"] = index, np.nan if own_figures is None else own_figures, -1
    if calibration is not None:
        row["time_s"], row["reference"] = calibration.time_s, calibration.reference
        row["published"] = band_figures(calibration.coefficient, calibration.frequency_hz)
        row["phase_error_deg"] = expected_error_deg(thinned(calibration, _SAMPLED_SUBCARRIERS))
        if (tracking := tracking_of(calibration)) is not None:
            for radio, model in enumerate(tracking.phase_models):
                if radio == tracking.radio[calibration.reference]:
                    row["radio_phase_rad"][0, radio] = row["radio_since_s"][0, radio] = 0
                elif model is not None:
                    row["radio_phase_rad"][0, radio] = model.phase_rad
                    row["radio_since_s"][0, radio] = model.since_s
    row["crc32"] = zlib.crc32(row.tobytes()[:-4])
    return row


def stored_rows(folder: Path, kind: np.dtype[Any]) -> Iterator[Rows]:
    """Yield the rows whose checksums hold, a block at a time."""
    size = kind.itemsize
    with suppress(OSError), (folder / layout.FIGURES).open("rb") as file:
        while len(block := memoryview(file.read(size * max(_BLOCK_BYTES // size, 1)))) >= size:
            rows = np.frombuffer(block, kind, len(block) // size)
            yield rows[rows["crc32"] == [zlib.crc32(block[n * size : (n + 1) * size - 4]) for n in range(len(rows))]]
