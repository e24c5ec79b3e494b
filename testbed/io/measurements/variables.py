"""The named arrays of an `.npz` or a MATLAB file."""

import io
import warnings
from pathlib import Path
from typing import IO

import numpy as np

from testbed.core.errors import InputError
from testbed.core.npz import read_npz
from testbed.core.read_budget import NAME_LISTS, ReadBudget
from testbed.io.measurements import matlab
from testbed.io.measurements.file_kind import Kind
from testbed.io.measurements.mat5 import read_mat5
from testbed.io.measurements.wanted import Variables, Wanted


def read_variables(path: Path, file: IO[bytes], kind: Kind, wanted: Wanted) -> Variables:
    """Load the wanted variables, in the shapes that the file gives them. Empty optional ones are left out."""
    if kind in ("text", "touchstone"):
        raise InputError(f"{path} is neither an .npz nor a .mat file. Save it with numpy.savez or MATLAB's save.")
    if kind == "npz":
        arrays = read_npz(path, lambda held: wanted.among(path, held))
    else:
        arrays = _read_mat(path, file, kind, wanted)
    for name, shape in wanted.required.items():
        if not arrays[name].size:
            raise InputError(f"{path}: {name} is empty. It must be {shape}.")
    return {name: values for name, values in arrays.items() if values.size}


def _read_mat(path: Path, file: IO[bytes], kind: Kind, wanted: Wanted) -> Variables:
    if kind == "mat73":
        from testbed.io.measurements.mat73 import read_mat73  # Only this reader needs Linux.

        arrays = read_mat73(path, wanted)
    else:
        arrays = (read_mat5 if kind == "mat5" else _read_mat4)(path, file, wanted)
    for name in arrays.keys() & NAME_LISTS:
        if arrays[name].squeeze().ndim > 1 and arrays[name].size:
            raise InputError(
                f"{path}: {name} is a matrix of names, whose order could be by rows or by columns. "
                f"Give one row or column, such as {name}(:)."
            )
        arrays[name] = matlab.as_text(arrays[name].ravel())
    return arrays


def _read_mat4(path: Path, file: IO[bytes], wanted: Wanted) -> Variables:
    """Read a -v4 file with scipy. The format has only uncompressed matrices, and its reader is pure Python."""
    from scipy.io import loadmat, whosmat

    budget = ReadBudget(path)
    with matlab.damage_refused(path), warnings.catch_warnings(action="error"):
        budget.admit("its content", (path.stat().st_size,), "S", 1)
        # Read from memory, so that a wrong length in the file cannot make scipy allocate more than the file's size.
        content = io.BytesIO(file.read())
        held = {name: (shape, kind) for name, shape, kind in whosmat(content)}
        for name in (names := wanted.among(path, held)):
            if held[name][1] == "sparse":
                raise matlab.unreadable(path, name, "sparse")
            budget.admit(name, held[name][0], "f", 8)
        arrays = loadmat(content, variable_names=names)
    return {name: np.char.strip(arrays[name]) if held[name][1] == "char" else arrays[name] for name in names}
