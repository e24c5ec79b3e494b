"""Writes CSV tables in which a spreadsheet cannot run a user's text as a formula."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from testbed.core.files import replacing


def as_text(name: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in ("\t", "\r") else name


def write_rows(path: Path, rows: Iterable[Iterable[Any]], is_ascii: bool) -> None:
    """None leaves a cell empty. `is_ascii` says whether all the text is."""
    # Excel needs a byte order mark to read non-ASCII text, but other readers take it as part of the first heading.
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    with replacing(path) as file, io.TextIOWrapper(file, encoding, "backslashreplace", newline="") as text:
        csv.writer(text).writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """The first row's keys are the headings."""
    cells = [list(rows[0]), *([row[heading] for heading in rows[0]] for row in rows)]
    write_rows(path, cells, is_ascii=all(str(cell).isascii() for row in cells for cell in row))
