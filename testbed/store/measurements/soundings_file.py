"""Soundings from `.npz`, MATLAB and CSV files."""

from pathlib import Path
from typing import Any

import numpy as np

from testbed.model.errors import InputError
from testbed.model.files import PathLike
from testbed.model.npz import reading
from testbed.model.soundings import ARRAY_NAMES, Soundings
from testbed.store.measurements.axes import with_all_axes
from testbed.store.measurements.file_kind import file_kind
from testbed.store.measurements.link_table import read_link_table
from testbed.store.measurements.variables import read_variables
from testbed.store.measurements.wanted import Wanted

WANTED = Wanted({"h": "[round, rx, tx, subcarrier]", "frequency_hz": "[subcarrier]"}, ARRAY_NAMES[2:])


def load_soundings(path: PathLike) -> Soundings:
    """Read an `.npz` or `.mat` file whose variables are named like the arguments of `Soundings`, or a CSV of links."""
    path = Path(path)
    with reading(path) as file:
        kind = file_kind(path, file)
        arrays = read_link_table(path, file) if kind == "text" else read_variables(path, file, kind, WANTED)
        try:
            known: dict[str, Any] = with_all_axes(arrays, from_matlab=kind.startswith("mat"))
            # In any other order, every estimate would copy it.
            return Soundings(**known | {"h": np.ascontiguousarray(known["h"])})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
