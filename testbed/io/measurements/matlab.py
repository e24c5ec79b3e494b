"""What the readers of all MATLAB file versions share: error messages, text, names and complex types."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError

_REMEDIES = {
    "string": "Convert it with cellstr.",
    "categorical": "Convert it with cellstr.",
    "table": "Convert it with table2array, or write a table of links as CSV with writetable.",
    "sparse": "Convert it with full.",
    "datetime": "Convert it with posixtime.",
    "duration": "Convert it with seconds.",
    "cell": "Join its cells into one array, as with cat.",
    "struct array": "Join its elements' fields into one array each, as with cat.",
}


def unreadable(path: Path, name: str, kind: str) -> InputError:
    remedy = _REMEDIES.get(kind, "Save it as an array of numbers, or names as a cell array of char.")
    return InputError(f"{path}: {name} is of MATLAB's kind {kind!r}, which cannot be read here. {remedy}")


@contextmanager
def damage_refused(path: Path) -> Iterator[None]:
    """Report any error of a parser as an `InputError` that says that the file is damaged."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Parsers raise a dozen kinds on a damaged file.
        raise InputError(f"{path} is not a whole MATLAB file ({error}). Copy it again, or save it again.") from error


def complex_type(part: np.dtype[Any]) -> np.dtype[Any]:
    """The complex type that holds real and imaginary parts of type `part`. numpy lacks MATLAB's complex integers."""
    return np.result_type(part, np.complex64)


def text_rows(codes: NDArray[Any]) -> NDArray[np.str_]:
    """Decode a char array's strings, along its last axis. Bytes are UTF-8, and wider codes UTF-16 or UTF-32."""

    def text(row: NDArray[Any]) -> str:
        if row.itemsize == 1:
            return row.tobytes().decode(errors="replace")
        return "".join(map(chr, row.tolist())).encode("utf-16", "surrogatepass").decode("utf-16", "replace")

    rows = [text(row).rstrip("\0").strip() for row in codes.reshape(-1, codes.shape[-1])]
    return np.array(rows, dtype=str).reshape(codes.shape[:-1])


def as_text(values: NDArray[Any]) -> NDArray[np.str_]:
    """Convert values to names. MATLAB stores antenna numbers such as 1:4 as doubles, so 1.0 becomes the name 1."""
    names = [str(int(one) if isinstance(one, float) and one.is_integer() else one) for one in values.ravel().tolist()]
    return np.array(names, dtype=str).reshape(values.shape)


def cell_names(path: Path, name: str, cells: Iterable[NDArray[Any]]) -> NDArray[np.str_]:
    names = []
    for cell in cells:
        if cell.size > 1:
            raise InputError(f"{path}: A cell of {name} holds {cell.size} values. Put one name in each.")
        names.append(as_text(cell).item() if cell.size else "")
    return np.array(names, dtype=str)
