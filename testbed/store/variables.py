"""The named arrays of an `.npz` or a MATLAB file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.model.errors import InputError
from testbed.model.npz import read_npz

Variables = dict[str, NDArray[Any]]


def read_variables(path: Path, required: Mapping[str, str], axes: Mapping[str, int]) -> Variables:
    """`required` gives those names' shapes in words. `axes` restores the trailing axes that MATLAB drops."""
    arrays = _read_mat(path, axes) if path.suffix.lower() == ".mat" else read_npz(path)
    if missing := [name for name in required if name not in arrays]:
        needed = " and ".join(f"{name} {shape}" for name, shape in required.items())
        raise InputError(
            f"{path} has no {' and no '.join(missing)}; it holds {', '.join(arrays) or 'nothing'}. It needs {needed}."
        )
    return arrays


def _read_mat(path: Path, axes: Mapping[str, int]) -> Variables:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            arrays = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
    except Exception as error:  # scipy raises a dozen kinds on a damaged file.
        raise InputError(f"Cannot read {path}: {error}. In MATLAB, save it with the option -v7.") from error
    for name in ("antenna", "radio", "user"):
        if name in arrays:
            arrays[name] = np.array([str(np.squeeze(cell)).strip() for cell in np.ravel(arrays[name])])
    for name in axes.keys() & arrays.keys():
        arrays[name] = np.reshape(arrays[name], np.shape(arrays[name]) + (1,) * (axes[name] - np.ndim(arrays[name])))
    return arrays
