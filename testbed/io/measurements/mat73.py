"""MATLAB's files of -v7.3, which are HDF5 with the axes reversed.

The HDF5 library decompresses a chunk to its end, whatever size the file declared, and it may crash. So it runs in a
child process, whose limits on memory and time grow only with the arrays that the `ReadBudget` has admitted.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError
from testbed.core.read_budget import NAME_LISTS, ReadBudget
from testbed.io.contained import ProcessLimits, contained
from testbed.io.measurements import matlab
from testbed.io.measurements.wanted import Variables, Wanted

_NUMBERS = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
_SPARE_BYTES, _SPARE_CPU_S, _SLOWEST_BYTES_PER_S = 2**29, 4, 5e6


class _EnforcedBudget(ReadBudget):
    """A budget that also limits its process to the memory and time that the admitted arrays need."""

    def __init__(self, path: Path, limits: ProcessLimits) -> None:
        super().__init__(path)
        self._limits = limits
        self._enforce()

    def admit(self, name: str, shape: Sequence[int], kind: str, item_bytes: int) -> None:
        super().admit(name, shape, kind, item_bytes)
        self._enforce()

    def _enforce(self) -> None:
        self._limits.memory(_SPARE_BYTES + 3 * self.spent_bytes)
        self._limits.total_time(_SPARE_CPU_S + int(self.spent_bytes / _SLOWEST_BYTES_PER_S))


def read_mat73(path: Path, wanted: Wanted) -> Variables:
    return contained(partial(_read_within_limits, path, wanted), Variables, path)


def _read_within_limits(path: Path, wanted: Wanted, limits: ProcessLimits) -> Variables:
    return read_unguarded(_EnforcedBudget(path, limits), wanted)


def read_unguarded(budget: ReadBudget, wanted: Wanted) -> Variables:
    """Read the file at `budget.path` in this process, which a damaged file may crash."""
    import h5py

    path = budget.path
    with matlab.damage_refused(path), h5py.File(path, "r", locking=False) as file:
        # Even a soft link may lead on to another file. MATLAB writes none.
        def is_own(group: Any, name: str) -> bool:
            return group.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_HARD

        def fields(name: str) -> list[str]:
            is_struct = is_own(file, name) and isinstance(file[name], h5py.Group) and _class(file[name]) == "struct"
            return list(file[name]) if is_struct else []

        held = {name: fields(name) for name in file if not name.startswith("#")}
        holder = wanted.struct(path, held)
        group, found = file if holder is None else file[holder], {}
        for name in wanted.among(path, held if holder is None else held[holder]):
            if not is_own(group, name):
                raise _elsewhere(path, name)
            if holder is not None and not _class(group[name]) and getattr(group[name], "dtype", None) == h5py.ref_dtype:
                raise matlab.unreadable(path, holder, "struct array")
            found[name] = _values(group[name], name, budget)
        return found


def _elsewhere(path: Path, name: str) -> InputError:
    return InputError(f"{path}: {name} only points to data elsewhere, which is never followed. Save the array itself.")


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def _values(node: Any, name: str, budget: ReadBudget, in_cell: bool = False) -> NDArray[Any]:
    path, kind = budget.path, _class(node)
    if "MATLAB_sparse" in node.attrs or not hasattr(node, "shape"):
        raise matlab.unreadable(path, name, "sparse" if "MATLAB_sparse" in node.attrs else kind or "struct")
    if node.is_virtual or node.external:
        raise _elsewhere(path, name)
    if node.attrs.get("MATLAB_empty", 0):  # An empty array stores its shape in place of values.
        return np.zeros(0)
    shape, dtype = node.shape[::-1], node.dtype
    if kind == "char" and dtype.kind == "u":
        budget.admit(name, shape[:-1], "U", 4 * shape[-1])
        return matlab.text_rows(node[()].T)
    if kind == "cell" and name in NAME_LISTS and not in_cell:
        budget.admit(name, shape, "U", 0)
        if dtype.kind != "O":
            raise ValueError(f"{name} has no cells")
        cells = (_values(node.file[cell], name, budget, in_cell=True) for cell in node[()].ravel())
        return matlab.cell_names(path, name, cells).reshape(shape, order="F")
    is_pair = dtype.names == ("real", "imag") and dtype["real"].kind in "iuf" and dtype["imag"] == dtype["real"]
    if kind not in (*_NUMBERS, "") or not (is_pair or dtype.kind in "iufc"):
        raise matlab.unreadable(path, name, kind or "unknown")
    dtype = matlab.complex_type(dtype["real"]) if is_pair else dtype
    budget.admit(name, shape, dtype.kind, dtype.itemsize)
    if not is_pair:
        return np.asarray(node[()]).T
    part = f"f{dtype.itemsize // 2}"
    return np.asarray(node.astype([("real", part), ("imag", part)])[()]).view(dtype).T
