"""The rows of a CSV as spreadsheets and scripts save it, a batch at a time."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

from testbed.core.errors import InputError
from testbed.core.text_file import decode_any_code_page

MOST_BYTES, MOST_LINES = 2**29, 10_000_000
_MOST_LINE_LETTERS, _MOST_TITLE_LINES, _BATCH_CELLS = 2**14, 200, 100_000
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Batch:
    """`columns` is [column, row], and `lines` gives each row's line in the file."""

    lines: list[int]
    columns: list[tuple[str, ...]]


def _content(path: Path, file: IO[bytes]) -> tuple[bytes, bool]:
    """The file's text as UTF-8, a quarter of the size of an io.StringIO, and whether its encoding was guessed."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB, and the limit for a CSV is {MOST_BYTES // 2**20} MiB. "
            "Save it as .npz or .mat."
        )
    raw = file.read()
    if max(raw.count(b"\n"), raw.count(b"\r")) > MOST_LINES:
        raise InputError(f"{path} has over {MOST_LINES:,} lines, the limit for a CSV. Save it as .npz or .mat.")
    text, is_guess = decode_any_code_page(raw, path)
    return text.encode(), is_guess


class Sheet:
    """A CSV whose headings are the first row that `are_headings` accepts under any of the delimiters.

    That also sets the delimiter, and skips titles and Excel's `sep=`. `headings` is empty if there is no such row.
    """

    def __init__(self, path: Path, file: IO[bytes], are_headings: Callable[[Sequence[str]], bool]) -> None:
        content, self.code_page_is_guess = _content(path, file)
        self.path, self._lines = path, self._each_line(content)
        self.headings: list[str] = []
        self.line, self.delimiter = 0, ","
        for line, text in enumerate(islice(self._lines, _MOST_TITLE_LINES), 1):
            for delimiter in _DELIMITERS:
                # numpy.savetxt and MATLAB's users write the headings as a comment.
                bare = re.sub(r"^[#%] *", "", text) if delimiter == " " else text
                cells = next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True), [])
                if are_headings(cells):
                    self.headings, self.line, self.delimiter = cells, line, delimiter
                    return

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}:{line}: {message}")

    def _each_line(self, content: bytes) -> Iterator[str]:
        text = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
        for line, letters in enumerate(iter(lambda: text.readline(_MOST_LINE_LETTERS), ""), 1):
            if len(letters) == _MOST_LINE_LETTERS:
                raise self.error(line, f"This line has over {_MOST_LINE_LETTERS:,} characters. Put one link on a line.")
            yield letters.removesuffix("\x1a")

    def batches(self, is_remark: Callable[[Sequence[str]], bool]) -> Iterator[Batch]:
        """Yield the data rows. Skip blanks, repeated headings, and rows starting # or % that `is_remark` accepts."""
        reader = csv.reader(self._lines, delimiter=self.delimiter, skipinitialspace=True)
        width, lines, rows, line = len(self.headings), [], [], self.line + 1
        try:
            for row in reader:
                first, line = line, self.line + reader.line_num + 1
                if line > first + 1:
                    self._check_quotes(first, row)
                if not (text := "".join(row).strip()) or (text[0] in "#%" and is_remark(row)):
                    continue
                if len(row) != width:
                    row = self._fitted(first, row)
                if row[-1] == self.headings[-1] and row[1:] == self.headings[1:]:
                    continue
                lines.append(first)
                rows.append(row)
                if len(rows) * width >= _BATCH_CELLS:
                    yield Batch(lines, list(zip(*rows, strict=True)))
                    lines, rows = [], []
        except csv.Error as error:
            raise self.error(line, f"This row cannot be read ({error}). Close its quotes.") from error
        if rows:
            yield Batch(lines, list(zip(*rows, strict=True)))

    def _check_quotes(self, line: int, row: list[str]) -> None:
        """Refuse a quote that was left open, whose cell then holds whole rows. A note of several lines is allowed."""
        for cell in row:
            if any(inner.count(self.delimiter) >= len(self.headings) - 1 for inner in cell.split("\n")[1:]):
                raise self.error(line, "A quote opens here and takes in the rows below. Close it, or remove it.")

    def _fitted(self, line: int, row: list[str]) -> list[str]:
        width = len(self.headings)
        # Spreadsheets leave out empty cells at the end, but with spaces as delimiters any cell could be missing.
        is_short = self.delimiter == " " and len(row) < width - (not self.headings[-1])
        if is_short or "".join(row[width:]).strip():
            raise self.error(
                line,
                f"This row has {len(row)} cells under {width} headings. "
                f"Give each a heading, and put quotes round any cell that holds {self.delimiter!r}.",
            )
        return (row + [""] * width)[:width]
