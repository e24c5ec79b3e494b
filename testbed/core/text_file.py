"""Reads text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

from testbed.core.errors import InputError

# A byte-order mark, or without one the zeros of two ASCII characters.
_WIDE = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([\t-~]\0){2}", "utf-16-le"),
    (rb"(\0[\t-~]){2}", "utf-16-be"),
)
_DECLARATION = re.compile(rb"(?i)(?:^|[\r\n])#[-* ]*(?:en)?coding *[:=] *([-\w]{1,30})")
_DECLARED_WITHIN_BYTES = 1024
_ASCII = b"# name: [a-z, 0.9]\r\n"
_PART_BYTES = 2**20


def read_at_most(path: Path, most_bytes: int, kind: str) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe or a device reports no size.
            if path.stat().st_size <= most_bytes and len(raw := _read(file, most_bytes)) <= most_bytes:
                return raw
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeEncodeError as error:
        raise InputError(f"Cannot read {path}: this locale cannot spell it. Set LANG=C.UTF-8.") from error
    raise InputError(
        f"{path} is over {most_bytes / 2**20:.3g} MiB, the most for {kind}. Check that it is the right file."
    )


def _read(file: BinaryIO, most_bytes: int) -> bytes:
    """Read in parts, because a single read would allocate `most_bytes` at once."""
    return b"".join(file.read(_PART_BYTES) for _ in range(most_bytes // _PART_BYTES + 1))


def line_at(text: str, position: int) -> int:
    """The number of the line at `position`, counted from 1, with any system's line ends."""
    return text.count("\n", 0, position) + text.count("\r", 0, position) - text.count("\r\n", 0, position) + 1


def decode(raw: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32."""
    return _decoded(raw, _wide_encoding(raw) or "utf-8", path)


def decode_any_code_page(raw: bytes, path: Path) -> tuple[str, bool]:
    """The text, and whether its code page was guessed. The caller must report a guess wherever it matters.

    A file that `decode` cannot read uses the code page of a line `# encoding: NAME` near the top. Without that line it
    is read as Windows-1252, with U+FFFD for undefined bytes. UTF-8 is tried before the declaration, because the
    declaration remains when an editor or a recording saves the file again.
    """
    try:
        return decode(raw, path), False
    except InputError:
        if _wide_encoding(raw) or b"\0" in raw:
            raise
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if declared := _DECLARATION.search(raw[:_DECLARED_WITHIN_BYTES]):
        if not _is_code_page(name := declared[1].decode()):
            line = line_at(raw.decode("latin-1"), declared.end())
            raise InputError(f"{path}:{line}: There is no code page {name!r}. Name one like cp1251 or shift_jis.")
        return _decoded(raw, name, path), False
    return re.sub("[\x80-\xff]+", _guessed, raw.decode("latin-1")), True


def _wide_encoding(raw: bytes) -> str | None:
    return next((name for start, name in _WIDE if re.match(start, raw)), None)


def _is_code_page(name: str) -> bool:
    try:
        return _ASCII.decode(name) == _ASCII.decode()
    except (LookupError, ValueError):
        return False


def _guessed(run: re.Match[str]) -> str:
    """Decode one run of non-ASCII bytes. A file that two editors have saved can mix UTF-8 and Windows-1252."""
    raw = run[0].encode("latin-1")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _decoded(raw: bytes, encoding: str, path: Path) -> str:
    try:
        text = raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        before = raw[: error.start].decode(encoding, errors="replace")
        line = line_at(before, len(before))
        raise InputError(f"{path}:{line}: This is not {encoding.upper()} text. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path}:{line_at(text, text.index(chr(0)))}: This is not UTF-8 text. Save the file as UTF-8.")
    return text
