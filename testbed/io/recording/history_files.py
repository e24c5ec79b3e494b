"""Writes a recording's history as CSV, netCDF or MATLAB."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from testbed.core.files import replacing
from testbed.io.recording.history import History
from testbed.io.table import write_rows

_ROUNDS_AT_ONCE = 256
_COLUMNS = ("phase_deg", "gain_db", "delay_ns", "phase_error_deg", "own_phase_deg", "own_gain_db", "own_delay_ns")


def _write_csv(history: History, path: Path) -> None:
    """A row for each round and antenna. The Allan deviation has other axes, and is left out."""
    values = {name: variable.values for name, variable in history.variables.items()}
    names, radios = values["antenna"].tolist(), values["antenna_radio"].tolist()
    of_radio = [values["radio"].tolist().index(radio) for radio in radios]

    def rows() -> Iterator[list[Any]]:
        yield ["round", "time_s", "verdict", "reference", "antenna", "radio", *_COLUMNS, "radio_phase_deg"]
        for first in range(0, len(values["round"]), _ROUNDS_AT_ONCE):
            some = slice(first, first + _ROUNDS_AT_ONCE)
            figures = np.dstack([*(values[name][some] for name in _COLUMNS), values["radio_phase_deg"][some, of_radio]])
            time_s = np.ma.masked_invalid(values["time_s"][some])
            leading = [values["round"][some], time_s, values["verdict"][some], values["reference"][some]]
            cells = np.ma.masked_invalid(figures.round(5)).tolist()
            for *of_round, of_antennas in zip(*(column.tolist() for column in leading), cells, strict=True):
                yield from ([*of_round, *who, *own] for *who, own in zip(names, radios, of_antennas, strict=True))

    write_rows(path, rows(), is_ascii="".join(names + radios).isascii())


def _write_netcdf(history: History, path: Path) -> None:
    dataset = history.as_dataset()
    # In netCDF 3 a length of 0 marks the one axis that may grow.
    content = (dataset if dataset.sizes["tau_s"] else dataset.drop_dims("tau_s")).to_netcdf(engine="scipy")
    with replacing(path) as file:
        file.write(content)


def _write_mat(history: History, path: Path) -> None:
    from scipy.io import savemat

    arrays = {
        name: values.astype(object) if values.dtype.kind == "U" else values
        for name, (_, values, _) in history.variables.items()
    }
    with replacing(path) as file:
        savemat(file, arrays | history.facts, oned_as="column")


WRITERS: dict[str, Callable[[History, Path], None]] = {".csv": _write_csv, ".nc": _write_netcdf, ".mat": _write_mat}
