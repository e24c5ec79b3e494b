"""Writes measurements as MATLAB does, and files that declare more than they hold."""

import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
from scipy.io import savemat

_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def as_matlab(value):
    """It has no vectors, and no last axes of length one beyond the second."""
    value = np.asarray(value)
    if value.dtype.kind == "U":
        return value
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value.reshape(value.shape + (1,) * (2 - value.ndim))


def mark(node, kind, **attributes):
    node.attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
    return node


def _put(group, name, value):
    if callable(value):
        return value(group, name)
    if isinstance(value, dict):
        own = mark(group.create_group(name), "struct")
        return [_put(own, *field) for field in value.items()]
    value = as_matlab(value)
    if not value.size:
        return mark(group.create_dataset(name, data=np.zeros(2, "u8")), "double", MATLAB_empty=np.uint8(1))
    if value.dtype.kind == "U":
        rows = [np.frombuffer(text.encode("utf-16-le"), "<u2") for text in value.ravel()]
        data = np.array([np.pad(row, (0, max(map(len, rows)) - len(row)), constant_values=32) for row in rows])
        kind = "char"
    elif value.dtype.kind == "O":
        pool = group.file.require_group("#refs#")
        data = np.array([_put(pool, str(len(pool)), cell).ref for cell in value.ravel()], h5py.ref_dtype)
        data, kind = data.reshape(value.shape), "cell"
    else:
        part = value["real"].dtype if value.dtype.names else value.real.dtype
        data, kind = value.astype("u1") if part.kind == "b" else value, _CLASSES.get(part.name, part.name)
        if value.dtype.kind == "c":
            data = np.ascontiguousarray(value).view([("real", part), ("imag", part)])
    return mark(group.create_dataset(name, data=data.T, compression="gzip"), kind)


def save_v73(path, variables):
    """A dict is a struct, an array of objects a cell array, and a function writes its variable itself."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            _put(file, *variable)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save(path, form, variables):
    def shaped(value):
        return {name: shaped(own) for name, own in value.items()} if isinstance(value, dict) else as_matlab(value)

    if form == "v7.3":
        save_v73(path, variables)
    elif form == "npz":
        with path.open("wb") as file:
            np.savez_compressed(file, **variables)
    else:
        savemat(path, shaped(variables), appendmat=False, do_compression=form == "v7")
    return path


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array_head(name, shape, class_=6):
    return element(6, struct.pack("<II", class_, 0)) + element(5, np.int32(shape).tobytes()) + element(1, name)


def append_v7(path, body, size=None):
    packed = zlib.compress(struct.pack("<II", 14, size or len(body)) + body)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)


def append_npy(path, name, shape, descr="<c16", content=b""):
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, {"shape": shape, "descr": descr, "fortran_order": False})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{name}.npy", head.getvalue() + content)
