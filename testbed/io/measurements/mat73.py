"""MATLAB's files of -v7.3, which are HDF5 with the axes reversed.

The HDF5 library unpacks a chunk to any size, whatever size was declared, and a crash in it could not be caught. So it
runs in a process of its own, with limits on memory and time that grow only with the arrays that were admitted.
"""

import io
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError
from testbed.core.read_budget import NAME_LISTS, ReadBudget
from testbed.io.measurements import matlab
from testbed.io.measurements.wanted import Variables, Wanted

_NUMBERS = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
_REFUSED, _OUT_OF_MEMORY = 3, 4
_SPARE_BYTES, _SPARE_CPU_S, _SLOWEST_BYTES_PER_S = 2**29, 4, 5e6


def read_mat73(path: Path, wanted: Wanted) -> Variables:
    # "::" keeps HDF5 from loading the plug-in that a file names as its filter.
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__, path],
        input=msgspec.json.encode(wanted),
        capture_output=True,
        env=os.environ | settings,
    )
    if done.returncode == _REFUSED:
        raise InputError(os.fsdecode(done.stdout))
    if done.returncode == _OUT_OF_MEMORY:
        raise MemoryError
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise matlab.damaged(path, said or "HDF5 crashed on it, or took more time or memory than its size explains")
    with np.load(io.BytesIO(done.stdout), allow_pickle=False) as archive:
        return dict(archive)


def read_unguarded(budget: ReadBudget, wanted: Wanted) -> Variables:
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
    if node.attrs.get("MATLAB_empty", 0):  # Its data are then its shape.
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


class _Enforced(ReadBudget):
    """Has the kernel hold this process to what has been admitted so far."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._own_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        self._enforce()

    def admit(self, name: str, shape: Sequence[int], kind: str, item_bytes: int) -> None:
        super().admit(name, shape, kind, item_bytes)
        self._enforce()

    def _enforce(self) -> None:
        for limit, most in (
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_AS, self._own_bytes + _SPARE_BYTES + 3 * self.spent_bytes),
            (resource.RLIMIT_CPU, _SPARE_CPU_S + int(self.spent_bytes / _SLOWEST_BYTES_PER_S)),
        ):
            hard = resource.getrlimit(limit)[1]
            resource.setrlimit(limit, (most if hard == resource.RLIM_INFINITY else min(most, hard), hard))


def _main() -> int:
    wanted = msgspec.json.decode(sys.stdin.buffer.read(), type=Wanted)
    try:
        arrays: dict[str, Any] = read_unguarded(_Enforced(Path(sys.argv[1])), wanted)
        np.savez(sys.stdout.buffer, **arrays)
    except InputError as error:
        sys.stdout.buffer.write(os.fsencode(str(error)))
        return _REFUSED
    except MemoryError:
        return _OUT_OF_MEMORY
    return 0


if __name__ == "__main__":
    sys.exit(_main())
