"""Detects a measurement file's format from its content, since its suffix may be wrong."""

from pathlib import Path
from typing import IO, Literal

from testbed.core.errors import InputError
from testbed.core.wrong_kind import is_touchstone

Kind = Literal["npz", "mat4", "mat5", "mat73", "touchstone", "text"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 2**14
_WORKBOOK = "a spreadsheet's own file. Save the sheet as CSV"
_OCTAVE = "in a format of Octave's own. Save it with the option -v7"
_FOREIGN = {
    b"\x93NUMPY": "a single .npy array. Save the arrays together, by name, with numpy.savez",
    _HDF5: "HDF5 that MATLAB did not write, so the order of its axes is unknown. Save it as .npz, or as .mat with -v7",
    b"# Created by Octave": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"\x1f\x8b": "packed with gzip. Unpack it first",
    b"version https://git-lfs": "a Git LFS pointer, and not the data. Run `git lfs pull`",
    **{bytes([0x80, n]): "a pickle, which is never loaded. Save the arrays with numpy.savez" for n in range(2, 6)},
}
_IN_WORKBOOKS = (b"[Content_Types].xml", b"_rels/.rels", b"docProps/", b"xl/w", b"opendocument.spreadsheet")


def file_kind(path: Path, file: IO[bytes]) -> Kind:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if not head:
        raise InputError(f"{path} is empty. Copy it again, or save it again.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if any(mark in head[30:100] for mark in _IN_WORKBOOKS):
            raise InputError(f"{path} is {_WORKBOOK}.")
        return "npz"
    if head[124:128] == b"\0\x02IM" or (head[512:].startswith(_HDF5) and head.startswith(b"MATLAB")):
        return "mat73"
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return "mat5"
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {what}.")
    # MATLAB's version 4 has no signature. It begins with a small 32-bit number, whose zero bytes text never has.
    if path.suffix.lower() == ".mat" and b"\0\0" in (head[:2], head[2:4]):
        return "mat4"
    if path.suffix.lower() in (".mat", ".npz") and (b"\0" in head[:1024] or head.startswith(b"MATLAB")):
        raise InputError(f"{path} does not begin as a whole {path.suffix} file does. Copy it again, or save it again.")
    return "touchstone" if is_touchstone(path, head) else "text"
