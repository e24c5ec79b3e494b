"""Reading files, and writing them without leaving half a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import msgspec

from testbed.core.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file for writing, which replaces `path` only once it is complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


class _Versioned(msgspec.Struct):
    format_version: int


def check_version(document: bytes | str, supported: int) -> None:
    """Raise ValueError if a JSON document's `format_version` is not one that this release reads."""
    version = msgspec.json.decode(document, type=_Versioned).format_version
    if not 1 <= version <= supported:
        raise ValueError(f"it has format version {version}, which needs a newer ota-testbed")
