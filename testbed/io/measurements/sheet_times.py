"""Reads a CSV's time column when its heading gives no unit: Unix seconds, times of day, or dates with times."""

import calendar
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from testbed.core.arrays import Real
from testbed.core.errors import InputError
from testbed.io.measurements.sheet import Sheet
from testbed.io.measurements.sheet_numbers import MISSING

_DAY_S = 86_400
# From 2001 to 2096. A count of any other unit since the start of a measurement is unlikely to lie here.
_UNIX_SECONDS = re.compile(r"[1-3]\d{9}(?:[.,]\d+)?|[1-3]\.\d{9,}[eE]\+?0?9")
_CLOCK = re.compile(r"(?i)(\d\d?):(\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:([ap])\.?m\.?)?(z|[+-]\d\d(?::?\d\d)?)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/]?(\d\d?)[-/]?(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")


class Times:
    """Takes the cells a batch at a time. Whether the day or the month comes first is settled by the whole column."""

    def __init__(self, sheet: Sheet, heading: str) -> None:
        self._sheet, self._heading = sheet, heading
        # The first line and cell of each kind: "unix", "time of day", "date", "day first", "month first" or "either".
        self._first: dict[str, tuple[int, str]] = {}

    def read(self, lines: Sequence[int], cells: Sequence[str]) -> Real:
        """[cell, 2], in seconds: as read with the day first, and with the month first."""
        seconds: dict[str, tuple[float, float]] = {}
        for line, cell in zip(lines, cells, strict=True):
            if cell not in seconds:
                try:
                    kind, seconds[cell] = _seconds(cell.strip())
                except ValueError as error:
                    raise self._sheet.error(
                        line,
                        f"{cell[:40]!r} under {self._heading} is not a time like 2025-03-14 09:26:53.589, 09:26:53.589 "
                        "or 1741944413.589. For other numbers, call the column time_s or time_ms. To leave it out, "
                        "call it note.",
                    ) from error
                self._first.setdefault(kind, (line, cell.strip()))
        return np.array([seconds[cell] for cell in cells])

    def finish(self, seconds: Real) -> Real:
        """[row], from all that `read` returned."""
        first = {kind: place for kind, place in self._first.items() if kind != "missing"}
        if "time of day" in first and len(first) > 1:
            raise self._refusal("time of day", "has no date, and other cells have one. Give each its date.")
        if "day first" in first and "month first" in first:
            other = first["day first"][1]
            raise self._refusal(
                "month first", f"has the month first, and {other!r} the day. Write dates as 2025-03-14."
            )
        if "either" in first and not {"day first", "month first"} & first.keys():
            one, _, other, _ = _YEAR_LAST.findall(first["either"][1])[0]
            readings = " or ".join(f"{int(d)} {calendar.month_name[int(m)]}" for d, m in ((one, other), (other, one)))
            raise self._refusal("either", f"has an ambiguous date: it could be {readings}. Write it like 2025-03-14.")
        time_s = seconds[:, int("month first" in first)]
        if "time of day" in first:
            # The measurement is taken to begin after the longest pause on the 24-hour clock, so it may pass midnight.
            known = np.unique(time_s[np.isfinite(time_s)])
            begin_s = known[np.diff(known, prepend=known[-1] - _DAY_S).argmax()]
            time_s = time_s + _DAY_S * (time_s < begin_s)
        return time_s

    def _refusal(self, kind: str, what: str) -> InputError:
        line, cell = self._first[kind]
        return self._sheet.error(line, f"{cell[:40]!r} under {self._heading} {what}")


def _seconds(text: str) -> tuple[str, tuple[float, float]]:
    """The cell's kind, and its time with the day first and with the month first. Raises ValueError if it is no time."""
    if text.lower() in MISSING:
        return "missing", (np.nan, np.nan)
    if _UNIX_SECONDS.fullmatch(text):
        return "unix", (float(text.replace(",", ".")),) * 2
    with suppress(ValueError):
        return "date", (_unix_s(text if ":" in text else ""),) * 2
    if (clock := _CLOCK.search(text)) is None:
        raise ValueError(text)
    hour, rest, half, zone = clock.groups("")
    of_24 = int(hour) % 12 + 12 * (half.lower() == "p") if half and 0 < int(hour) <= 12 else int(hour)

    def on(year: str, month: str, day: str) -> float:
        return _unix_s(f"{year}-{month:0>2}-{day:0>2} {of_24:02d}:{rest}{zone.upper()}")

    if not (date := text[: clock.start()].strip(" ,T")):
        return "time of day", (on("1970", "1", "1") % _DAY_S,) * 2
    if found := _YEAR_FIRST.fullmatch(date):
        return "date", (on(*found.groups()),) * 2
    if not (found := _YEAR_LAST.fullmatch(date)):
        raise ValueError(text)
    one, mark, other, year = found.groups()
    if mark == "." or int(one) == int(other):
        return "date", (on(year, other, one),) * 2
    if max(int(one), int(other)) <= 12:
        return "either", (on(year, other, one), on(year, one, other))
    return ("day first", (on(year, other, one),) * 2) if int(one) > 12 else ("month first", (on(year, one, other),) * 2)


def _unix_s(iso: str) -> float:
    moment = datetime.fromisoformat(iso)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
