"""Parses numbers with a decimal point or a decimal comma. The file's own cells must show which it uses."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.io.measurements.sheet import Batch, Sheet

MISSING = frozenset(("", "-", "--", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"))
_DIGITS = re.compile(r"[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_OTHER = {".": ",", ",": "."}
_WORDS = {".": "point", ",": "comma"}
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{other}\d{{3}})+(?:\{mark}\d*)?") for mark, other in _OTHER.items()}


def _shown_mark(cells: Iterable[str]) -> str | None:
    for cell in cells:
        for digits in _DIGITS.findall(cell):
            marks = re.sub(r"[^.,]", "", digits)
            if marks and not _EITHER.fullmatch(digits):
                return _OTHER[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]
    return None


class Numbers:
    """Parses the numeric `columns` of one sheet, which share one decimal mark."""

    def __init__(self, sheet: Sheet, columns: Sequence[int]) -> None:
        self._sheet, self._columns = sheet, columns
        self._mark: str | None = None
        self._has_thousands = False
        self._first_grouped: tuple[int, str] | None = None

    def read(
        self, batch: Batch, column: int, kind: type[float] | type[complex] = float, unit: str = ""
    ) -> NDArray[Any]:
        """[row]: the values, with NaN for a cell that is empty or like N/A. A cell may repeat the heading's `unit`."""
        cells = batch.columns[column]
        text = "\0".join(cells)
        if self._mark is None and ("." in text or "," in text):
            self._mark = self._decimal_mark(batch)
        mark = self._mark or "."
        # Replace the other mark with a letter, so that the fast conversion fails on exactly the cells that have it.
        text = text.replace(_OTHER[mark], "x").replace(",", ".")
        plain = (text if kind is float else text.replace("i", "j")).split("\0")
        with suppress(ValueError):
            return np.fromiter(map(kind, plain), kind, len(cells))
        suffix = re.compile(rf"(?i)(?<=\d)\s*(?:{unit}{'|°' * unit.startswith('deg')})\s*$")
        values: list[complex] = []
        for line, cell, quick in zip(batch.lines, cells, plain, strict=True):
            try:
                values.append(kind(quick))
            except ValueError:
                values.append(self._one(line, column, suffix.sub("", cell), mark, kind))
        return np.array(values, dtype=kind)

    def finish(self) -> None:
        """Refuse 1.234 among decimal commas, or the reverse, unless another cell shows that thousands are separated."""
        if self._first_grouped is not None and not self._has_thousands:
            raise self._ambiguous(*self._first_grouped)

    def _ambiguous(self, line: int, cell: str) -> Exception:
        return self._sheet.error(
            line,
            f"{cell!r} could have a decimal mark or a thousands separator. "
            "Save the numbers with no thousands separators, and with more or fewer than three decimals.",
        )

    def _decimal_mark(self, batch: Batch) -> str:
        if shown := _shown_mark(cell for column in self._columns for cell in batch.columns[column]):
            return shown
        for line, *cells in zip(batch.lines, *(batch.columns[column] for column in self._columns), strict=True):
            for cell in cells:
                # Where decimals have commas, no program delimits with commas or spaces and marks thousands.
                if _EITHER.search(cell) and ("," in cell or self._sheet.delimiter not in ", "):
                    raise self._ambiguous(line, cell)
        return "."

    def _one(self, line: int, column: int, cell: str, mark: str, kind: type[float] | type[complex]) -> complex:
        if (text := cell.strip().lower()) in MISSING:
            return np.nan

        def plain(match: re.Match[str]) -> str:
            if _OTHER[mark] in (digits := match[0]):
                if not _GROUPED[mark].fullmatch(digits):
                    raise self._sheet.error(
                        line,
                        f"{cell!r} is not a number with a decimal {_WORDS[mark]}, which other cells have. "
                        "Use one decimal mark throughout.",
                    )
                if not _EITHER.fullmatch(digits) or self._sheet.delimiter == _OTHER[mark]:
                    self._has_thousands = True
                self._first_grouped = self._first_grouped or (line, cell)
            return digits.replace(_OTHER[mark], "").replace(",", ".")

        text = _DIGITS.sub(plain, _SPACED_THOUSANDS.sub("", text.lstrip("'").replace("\u2212", "-")))
        if kind is complex:
            text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
            text = re.sub(r"\s*\*?\s*i(?=\)?$)", "j", text)
        try:
            return kind(text)
        except ValueError as error:
            example = "0.5-1.2i" if kind is complex else "-1.2e-3"
            raise self._sheet.error(
                line,
                f"{cell[:40]!r} under {self._sheet.headings[column]!r} is not a number. Write it like {example}, "
                "with any unit in the heading, or leave it empty if it was not measured.",
            ) from error
