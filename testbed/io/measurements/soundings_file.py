"""Soundings from `.npz`, MATLAB and CSV files."""

from pathlib import Path
from typing import Any

import numpy as np

from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.npz import reading
from testbed.core.soundings import ARRAY_NAMES, Soundings
from testbed.io.measurements.axes import with_all_axes
from testbed.io.measurements.file_kind import file_kind
from testbed.io.measurements.link_table import read_link_table
from testbed.io.measurements.variables import read_variables
from testbed.io.measurements.wanted import Wanted

WANTED = Wanted({"h": "[round, rx, tx, subcarrier]", "frequency_hz": "[subcarrier]"}, ARRAY_NAMES[2:])


def load_soundings(path: PathLike) -> Soundings:
    """Read an `.npz` or `.mat` file whose variables are named like the arguments of `Soundings`, or a CSV of links."""
    path = Path(path)
    with reading(path) as file:
        kind = file_kind(path, file)
        arrays = read_link_table(path, file) if kind == "text" else read_variables(path, file, kind, WANTED)
        try:
            known: dict[str, Any] = with_all_axes(arrays, from_matlab=kind.startswith("mat"))
            # Unless `h` is in C order, every estimate would copy it.
            return Soundings(**known | {"h": np.ascontiguousarray(known["h"])})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
