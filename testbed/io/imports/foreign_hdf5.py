"""Opens other testbeds' HDF5 files without trusting them.

An HDF5 file can name other files to be read in its place, and declare arrays of any size in a few bytes.
These functions follow no reference to another file, and sizes are checked before anything is read.
"""

import math
import shlex
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError

MOST_OUTPUT_VALUES = 2**26  # of `h`: rounds x antennas^2 x subcarriers
MOST_READ_BYTES = 2**32
_MOST_ZIP_RATIO, _SMALL_BYTES = 200, 2**26
_MOST_CHUNK_BYTES = 2**26
_MOST_ATTRIBUTE_VALUES = 2**16
_MOST_DEFLATE_RATIO = 1032
_FILTERS = (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_FLETCHER32)
# h5py turns the library's errors into all of these.
_DAMAGE = (KeyError, ValueError, TypeError, AttributeError, OSError, RuntimeError, OverflowError, zlib.error)


def check_limit(count: float, limit: int, things: str, remedy: str) -> None:
    if not count <= limit:
        raise InputError(f"It has {count:,.0f} {things}, and the limit is {limit:,}. {remedy}")


@contextmanager
def opened(path: Path, pattern: str, kind: str) -> Iterator[h5py.File]:
    """Open `path`, or the one file that matches `pattern` if it is a folder or a zip. `kind` names it in messages.

    `path` may go on inside a zip, as in runs.zip/monday. An error while the file is open becomes an `InputError`
    that names the file.
    """
    path, inside = split_at_zip(path)
    if path.is_dir():
        found = list(path.rglob(pattern)) or list(path.glob("*.zip"))
        path = Path(_only([str(one) for one in found], path, pattern, kind))
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file or folder. Check the path.")
    with ExitStack() as stack:
        try:
            source: Path | IO[bytes] = path
            if not h5py.is_hdf5(path):
                source = stack.enter_context(tempfile.TemporaryFile())
                _unzip(path, inside, pattern, kind, source)
            file = stack.enter_context(h5py.File(source, "r", rdcc_nbytes=_MOST_CHUNK_BYTES))
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, EOFError) as error:
            raise InputError(f"{path} is not a whole HDF5 or zip file ({error}). Copy it again.") from error
        try:
            yield file
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except _DAMAGE as error:
            raise InputError(
                f"{path} is damaged, or not laid out like a {kind} ({error}). Give the file as it was recorded."
            ) from error


def split_at_zip(path: Path) -> tuple[Path, PurePosixPath]:
    """The part of `path` that is on the disk, and any rest, which is inside that zip."""
    archive = next((parent for parent in path.parents if parent.suffix.lower() == ".zip" and parent.is_file()), path)
    return archive, PurePosixPath(path.relative_to(archive))


def _only(found: list[str], path: Path, pattern: str, kind: str) -> str:
    found = sorted(name for name in found if "__MACOSX" not in name)
    if len(found) != 1:
        remedy = (
            f"Give one of: {', '.join(map(shlex.quote, found[:10]))}"
            if found
            else "Give the folder that it was recorded in."
        )
        raise InputError(f"{path} holds {len(found)} {kind}s ({pattern}). {remedy}")
    return found[0]


def _unzip(path: Path, inside: PurePosixPath, pattern: str, kind: str, target: IO[bytes]) -> None:
    """Extract the matching member at or under `inside` into `target`. The member's name is never used as a path."""
    with zipfile.ZipFile(path) as archive:
        members = {PurePosixPath(name.replace("\\", "/").lstrip("/")): name for name in archive.namelist()}
        names = {
            str(path / member): name
            for member, name in members.items()
            if fnmatch(member.name, pattern) and member.is_relative_to(inside)
        }
        entry = archive.getinfo(names[_only(list(names), path / inside, pattern, kind)])
        remedy = "If you trust it, unpack it and give the HDF5 file."
        # zipfile stops at the declared size only for these two methods. With others it unpacks whole blocks.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
            raise InputError(f"{path} is encrypted, or packed by another method than deflate. {remedy}")
        most = min(MOST_READ_BYTES, max(_SMALL_BYTES, _MOST_ZIP_RATIO * path.stat().st_size))
        if entry.file_size > most:
            raise InputError(
                f"{path} unpacks to {entry.file_size:,} bytes, and the limit at its size is {most:,}. {remedy}"
            )
        with archive.open(entry) as packed:
            shutil.copyfileobj(packed, target)


def _outside(name: str, how: str) -> InputError:
    return InputError(f"{name} is {how}, which is never followed. Give a file that holds the data itself.")


def member(group: h5py.Group, name: str) -> Any:
    """Open a direct member of `group`. Soft links are refused too, since one may lead to an external link."""
    if "/" in name:
        raise KeyError(name)
    if isinstance(group.get(name, getlink=True), h5py.SoftLink | h5py.ExternalLink):
        raise _outside(name, "a link")
    return group[name]


def dataset(group: h5py.Group, name: str, most_chunks_per_row: int) -> h5py.Dataset:
    """Open a dataset, and refuse it unless it is stored in this file and can be read in bounded memory.

    The chunks in a row are limited because HDF5 needs kilobytes for each chunk that a read touches.
    """
    data = member(group, name)
    # Even asking for the shape of a virtual dataset may open its sources.
    layout = data.id.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL:
        raise _outside(name, "a virtual dataset")
    if layout.get_external_count():
        raise _outside(name, "stored in another file")
    remedy = "Give the file as it was recorded."
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if filters != [known for known in _FILTERS if known in filters]:
        raise InputError(f"{name} is packed by another method than gzip. {remedy}")
    if data.chunks:
        check_limit(_chunk_bytes(data), _MOST_CHUNK_BYTES, f"bytes in a chunk of {name}", remedy)
        check_limit(data.shape[-1] / data.chunks[-1], most_chunks_per_row, f"chunks in a row of {name}", remedy)
    if h5py.h5z.FILTER_DEFLATE in filters:
        _check_inflation(data, name)
    return data


def _chunk_bytes(data: h5py.Dataset) -> int:
    return math.prod(data.chunks) * data.id.get_type().get_size()


def _check_inflation(data: h5py.Dataset, name: str) -> None:
    """Refuse a large chunk that decompresses to more than its declared size, which HDF5 itself does not check."""
    suspects: list[Any] = []
    data.id.chunk_iter(
        lambda chunk: suspects.append(chunk) if chunk.size * _MOST_DEFLATE_RATIO > _SMALL_BYTES else None
    )
    declared = _chunk_bytes(data)
    for chunk in suspects:
        if chunk.size <= 2 * declared:
            skipped, packed = data.id.read_direct_chunk(chunk.chunk_offset)
            # Bit n is set where the nth filter was skipped.
            if skipped >> data.shuffle & 1 or len(zlib.decompressobj().decompress(packed, declared + 1)) <= declared:
                continue
        raise InputError(f"A chunk of {name} unpacks to more than it declares. Copy the file again.")


def stored_rows(data: h5py.Dataset, most: int) -> list[int]:
    """The first `most` indices along the first axis at which anything was written."""
    if not data.chunks:
        return list(range(min(most, data.shape[0]))) if data.id.get_storage_size() else []
    starts: set[int] = set()
    step = data.chunks[0]

    def note(chunk: Any) -> bool | None:
        starts.add(chunk.chunk_offset[0])
        return len(starts) * step >= most or None  # Anything but None ends the walk.

    data.id.chunk_iter(note)
    return [row for start in sorted(starts) for row in range(start, min(start + min(step, most), len(data)))][:most]


def attribute(group: h5py.Group, name: str) -> NDArray[Any]:
    """An attribute's values as a vector, which is empty if the attribute is absent."""
    if name not in group.attrs:
        return np.zeros(0)
    values = math.prod(group.attrs.get_id(name).shape)
    check_limit(values, _MOST_ATTRIBUTE_VALUES, f"values in {name}", "Give the file as it was recorded.")
    return np.ravel(group.attrs[name])


def texts(group: h5py.Group, name: str) -> list[str]:
    values = attribute(group, name)
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def number(group: h5py.Group, name: str, least: float, most: float, default: float | None = None) -> float:
    """An attribute that must be one number from `least` to `most`. It is required unless there is a `default`."""
    values = attribute(group, name)
    if len(values) == 0 and default is not None:
        return default
    if len(values) != 1 or values.dtype.kind not in "biuf":
        raise InputError(f"Its attribute {name} is missing, or is not one number. Give the file as it was recorded.")
    if not least <= (value := float(values[0])) <= most:
        raise InputError(f"Its {name} is {value:g}, and the limits are {least:g} to {most:g}. Record within them.")
    return value
