"""Soundings from `.npz` and MATLAB files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.model.errors import InputError
from testbed.model.files import PathLike, read_npz
from testbed.model.soundings import ARRAY_NAMES, Soundings


def load_soundings(path: PathLike) -> Soundings:
    """Read a `.npz` or `.mat` file whose variables are named like the arguments of `Soundings`."""
    path = Path(path)
    arrays = _read_mat(path) if path.suffix.lower() == ".mat" else read_npz(path)
    if missing := [name for name in ("h", "frequency_hz") if name not in arrays]:
        raise InputError(
            f"{path} has no {' and no '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}. "
            "Soundings need h [round, rx, tx, subcarrier] and frequency_hz [subcarrier]."
        )
    known: dict[str, Any] = {name: arrays[name] for name in ARRAY_NAMES if name in arrays}
    try:
        return Soundings(**known)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_mat(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            arrays = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
    except Exception as error:  # scipy raises a dozen kinds on a damaged file.
        raise InputError(f"Cannot read {path}: {error}. In MATLAB, save it with the option -v7.") from error
    for name in ("antenna", "radio"):
        if name in arrays:
            arrays[name] = np.array([str(np.squeeze(cell)).strip() for cell in np.ravel(arrays[name])])
    for name in ("h", "noise_var"):
        if name in arrays:
            # MATLAB drops trailing axes of length one.
            arrays[name] = np.reshape(arrays[name], np.shape(arrays[name]) + (1,) * (4 - np.ndim(arrays[name])))
    return arrays
