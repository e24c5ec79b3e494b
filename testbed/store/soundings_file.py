"""Soundings from `.npz` and MATLAB files."""

from pathlib import Path
from typing import Any

from testbed.model.errors import InputError
from testbed.model.files import PathLike
from testbed.model.soundings import ARRAY_NAMES, Soundings
from testbed.store.variables import read_variables

_REQUIRED = {"h": "[round, rx, tx, subcarrier]", "frequency_hz": "[subcarrier]"}


def load_soundings(path: PathLike) -> Soundings:
    """Read a `.npz` or `.mat` file whose variables are named like the arguments of `Soundings`."""
    path = Path(path)
    arrays = read_variables(path, _REQUIRED, {"h": 4, "noise_var": 4})
    known: dict[str, Any] = {name: arrays[name] for name in ARRAY_NAMES if name in arrays}
    try:
        return Soundings(**known)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
