"""Plain arrays in `.npz` files. Nothing is ever unpickled."""

import io
import math
import stat
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError
from testbed.core.files import replacing
from testbed.core.read_budget import ReadBudget

_MOST_HEADER_BYTES = 4096


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, **arrays)


@contextmanager
def reading(path: Path) -> Iterator[IO[bytes]]:
    """Open a regular file; a pipe or a device might never end. OSError and MemoryError become InputError."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"Cannot read {path}: It is a folder, a pipe or a device. Give a file.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in the free memory. Keep fewer rounds or subcarriers.") from error


def read_npz(
    path: Path, pick: Callable[[list[str]], Iterable[str]] = list, content: bytes | None = None
) -> dict[str, NDArray[Any]]:
    """Load arrays by name, after checking their sizes. `pick` chooses which, from the names in the file.

    `content` is an `.npz` that has been read from within `path`.
    """
    with reading(path) if content is None else io.BytesIO(content) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                picked, budget = {name: members[name] for name in pick(list(members))}, ReadBudget(path)
                for name, member in picked.items():
                    _check_header(archive, member, name, budget)
                return {name: _array(archive, member) for name, member in picked.items()}
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zipfile and numpy's header parser raise a dozen kinds on a damaged file.
            raise InputError(
                f"{path} is not a whole .npz file of plain arrays ({error}). "
                "Save it with numpy.savez, with numbers and strings only."
            ) from error


def _check_header(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, budget: ReadBudget) -> None:
    # zipfile unpacks the other methods without a bound.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by a method that numpy does not write")
    with archive.open(member) as file:
        head = io.BytesIO(file.read(_MOST_HEADER_BYTES))
    is_first_version = np.lib.format.read_magic(head) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(head)
    if dtype.hasobject:
        raise ValueError(f"{name} holds Python objects, such as None or a dict, which are never unpickled")
    budget.admit(name, shape, dtype.kind, dtype.itemsize)
    # The size must match exactly, because zipfile verifies a checksum only when a member is read to its end.
    if head.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
        raise ValueError(f"{name} does not have the size that its header gives")


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
