"""MATLAB's files of -v6 and -v7, which share the format that it calls Level 5.

`scipy.io.loadmat` cannot replace this reader, even inside `contained`, where its crashes on damaged files do no harm.
As of scipy 1.17:

- `whosmat` does not list a struct's fields, so the whole struct is unpacked before any size can be checked.
- `whosmat` fails on a file that holds a MATLAB `string`, even one that is not needed.
- `loadmat` allocates the byte count that an array declares, even if its shape is far smaller.
"""

import math
import os
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.read_budget import NAME_LISTS, ReadBudget
from testbed.io.measurements import matlab
from testbed.io.measurements.wanted import Variables, Wanted

_HEADER_BYTES, _BLOCK_BYTES, _MOST_LABEL_BYTES = 128, 2**20, 2**20
# The format's codes for data types, and then for array classes. A double array may be stored as int8 if its values fit.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {_UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _DOUBLE, _OPAQUE = 1, 2, 4, 6, 17
_NUMBERS = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), _DOUBLE))
_OTHERS = {_CELL: "cell", _STRUCT: "struct", 3: "object", 5: "sparse", 16: "function_handle"}
_COMPLEX_FLAG = 0x800


@dataclass(frozen=True)
class _Head:
    name: str
    class_: int
    shape: tuple[int, ...]
    is_complex: bool = False
    object_class: str = ""


class _Variable:
    """One variable of the file, read from front to back and unpacked only as far as it is read."""

    def __init__(self, file: IO[bytes], start: int, order: str, budget: ReadBudget) -> None:
        self._file, self._order, self._budget = file, order, budget
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.end = start + 8 + size
        if self.end > os.fstat(file.fileno()).st_size:
            raise ValueError("it is cut short")
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        file.seek(start + 8 * (kind == _COMPRESSED))
        self._left = 8
        self._left = self._matrix_size()
        self.head = self._head()
        self.fields = self._field_names() if self.head.class_ == _STRUCT else []

    def _some(self, most: int) -> bytes:
        if self._inflater is None:
            return self._file.read(min(most, self.end - self._file.tell()))
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(min(2**16, self.end - self._file.tell()))
            if (data := self._inflater.decompress(packed, most)) or not packed:
                return data
        return b""

    def _read(self, size: int, keep: bool = True) -> bytearray:
        if size > self._left:
            raise ValueError("a part is larger than its variable")
        self._left -= size
        data = bytearray()
        while size:
            if not (block := self._some(min(size, _BLOCK_BYTES))):
                raise ValueError("a variable is cut short")
            size -= len(block)
            data += block if keep else b""
        return data

    def _matrix_size(self) -> int:
        kind, size = struct.unpack(f"{self._order}II", self._read(8))
        if kind != _MATRIX:
            raise ValueError("an array was expected and is missing")
        return size

    def _element(self, most_bytes: int = _MOST_LABEL_BYTES) -> tuple[int, NDArray[Any]]:
        kind, size = struct.unpack(f"{self._order}II", tag := self._read(8))
        if kind >> 16:  # The small element format: up to four bytes of data are in the tag itself.
            kind, data = kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        elif size > most_bytes:
            raise ValueError("an array holds more than its shape says")
        else:
            data = self._read(size)
            self._read(min(-size % 8, self._left))
        if kind not in _TYPES:
            raise ValueError("an array is of no known type")
        return kind, np.frombuffer(data, self._order + _TYPES[kind])

    def _label(self) -> str:
        return self._element()[1].tobytes().decode(errors="replace")

    def _head(self) -> _Head:
        flags = int(self._element()[1][0])
        if flags & 0xFF == _OPAQUE:
            name, _, object_class = self._label(), self._label(), self._label()
            return _Head(name, _OPAQUE, (1, 1), object_class=object_class)
        shape = tuple(map(int, self._element(4 * 32)[1]))
        return _Head(self._label(), flags & 0xFF, shape, bool(flags & _COMPLEX_FLAG))

    def _field_names(self) -> list[str]:
        width, names = max(int(self._element()[1][0]), 1), self._element()[1].tobytes()
        return [names[at : at + width].split(b"\0")[0].decode(errors="replace") for at in range(0, len(names), width)]

    def _inner_head(self) -> _Head:
        """Read the header of a cell or a field. An empty array, [], may be stored with no header."""
        return self._head() if self._matrix_size() else _Head("", 0, (0, 0))

    def _values(self, name: str, head: _Head, in_cell: bool = False) -> NDArray[Any]:
        path, size = self._budget.path, math.prod(head.shape)
        if head.class_ == 0 and not size:
            return np.zeros(0)
        if head.class_ == _CHAR:
            return self._text(name, head.shape)
        if head.class_ == _CELL and not in_cell and (name in NAME_LISTS or not size):
            self._budget.admit(name, head.shape, "U", 0)
            cells = (self._values(name, self._inner_head(), in_cell=True) for _ in range(size))
            return matlab.cell_names(path, name, cells).reshape(head.shape, order="F")
        if head.class_ not in _NUMBERS:
            raise matlab.unreadable(path, name, head.object_class or _OTHERS.get(head.class_, "unknown"))
        dtype = np.dtype(_NUMBERS[head.class_])
        dtype = matlab.complex_type(dtype) if head.is_complex else dtype
        self._budget.admit(name, head.shape, dtype.kind, dtype.itemsize)
        values = np.empty(head.shape, dtype)
        for part in (values.real, values.imag) if head.is_complex else (values,):
            with np.errstate(all="ignore"):
                part[...] = self._element(8 * size)[1].reshape(head.shape, order="F")
        return values

    def _text(self, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
        self._budget.admit(name, shape[:-1], "U", 4 * shape[-1])
        kind, codes = self._element(4 * (size := math.prod(shape)))
        if not size or not codes.size:
            return np.zeros(0, dtype=str)
        if kind == _UTF8 and codes.size != size:
            # Writers differ on whether the shape counts bytes, characters or UTF-16 code units.
            text = codes.tobytes().decode(errors="replace")
            code, dtype = ("utf-32-le", "<u4") if len(text) == size else ("utf-16-le", "<u2")
            codes = np.frombuffer(text.encode(code), dtype)
        return matlab.text_rows(codes.reshape(shape, order="F"))

    def whole(self) -> NDArray[Any]:
        values = self._values(self.head.name, self.head)
        self._finish()
        return values

    def of_fields(self, names: list[str]) -> Variables:
        if math.prod(self.head.shape) != 1:
            raise matlab.unreadable(self._budget.path, self.head.name, "struct array")
        found = {}
        for name in self.fields:
            if name in names:
                found[name] = self._values(name, self._inner_head())
            else:
                self._read(self._matrix_size(), keep=False)
        self._finish()
        return found

    def _finish(self) -> None:
        """Read a compressed variable to its end, past any padding, so that zlib verifies its checksum."""
        if self._inflater is not None:
            self._some(64)
            if self._some(1) or not self._inflater.eof:
                raise ValueError("a variable does not end where it should")


def read_mat5(path: Path, file: IO[bytes], wanted: Wanted) -> Variables:
    order, budget = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">", ReadBudget(path)
    starts, fields, start = {}, {}, _HEADER_BYTES
    with matlab.damage_refused(path):
        while start < os.fstat(file.fileno()).st_size:
            variable = _Variable(file, start, order, budget)
            if name := variable.head.name:  # The unnamed variable holds the internal data of MATLAB's objects.
                starts[name], fields[name] = start, variable.fields
            start = variable.end
        if (holder := wanted.struct(path, fields)) is not None:
            return _Variable(file, starts[holder], order, budget).of_fields(wanted.among(path, fields[holder]))
        return {name: _Variable(file, starts[name], order, budget).whole() for name in wanted.among(path, starts)}
