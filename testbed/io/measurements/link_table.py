"""Soundings from a CSV with one link measurement in each row."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Complex, Index, Mask, Real
from testbed.core.errors import InputError
from testbed.core.read_budget import ReadBudget
from testbed.io.measurements.link_headings import FORMS_IN_WORDS, are_headings, columns_of, names_a_link
from testbed.io.measurements.sheet import Batch, Sheet
from testbed.io.measurements.sheet_numbers import Numbers
from testbed.io.measurements.sheet_times import Times
from testbed.io.measurements.wanted import Variables

# The columns that hold names, and what they name.
_NAMING = {"rx": "antennas", "tx": "antennas", "rx_radio": "radios", "tx_radio": "radios"}
_NAMING |= {"round": "rounds", "subcarrier": "subcarriers"}
# What a spreadsheet leaves of a formula that failed, or of a number too wide for its column.
_SHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A|NV)|#{4,}")
_NO_NAME = re.compile(rf"-*|(?i:nan|n/a|null)|{_SHEET_ERROR.pattern}")


def _natural(name: str) -> list[tuple[int, str] | str]:
    """A sort key that puts a2 before a10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part.lstrip("0")), part.lstrip("0")) if at % 2 else part for at, part in enumerate(parts)]


def _plain(name: str) -> str:
    """Normalise 01, 1.0 and 1.000000e+00 to 1. Leave 1.10, which is a name, and 1.000, which may be a thousand."""
    if (
        re.fullmatch(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{2}", name)
        and (value := float(name.replace(",", "."))).is_integer()
    ):
        return str(int(value))
    whole = re.fullmatch(r"([0-9]+)(?:[.,](?:00?|0{4,}))?", name)
    return (whole[1].lstrip("0") or "0") if whole else name


class _Names:
    """Numbers names as they appear, and sorts them at the end, so that the order of the rows does not matter."""

    def __init__(self) -> None:
        self._of_cell: dict[str, int] = {}
        self.number: dict[str, int] = {}

    def read(self, cells: Sequence[str]) -> Index:
        """[cell]: the number of each cell's name, or -1 if it holds none."""
        for cell in dict.fromkeys(cells).keys() - self._of_cell.keys():
            name = _plain(" ".join(unicodedata.normalize("NFKC", cell).split()))
            self._of_cell[cell] = self.number.setdefault(name, len(self.number)) if not _NO_NAME.fullmatch(name) else -1
        return np.fromiter(map(self._of_cell.__getitem__, cells), np.int32, len(cells))

    def in_order(self) -> tuple[list[str], Index]:
        """The sorted names, and for each number its index among them."""
        names = sorted(self.number, key=lambda name: (_natural(name), name))
        return names, np.argsort([self.number[name] for name in names])


class _Table:
    """The parsed columns. `values` has an array [row] for each role, and `lines` each row's line in the file."""

    def __init__(self, sheet: Sheet, budget: ReadBudget) -> None:
        self.sheet, self.columns = sheet, columns_of(sheet)
        if "frequency" in self.columns:
            self.columns.pop("subcarrier", None)
        self.names = {things: _Names() for things in _NAMING.values()}
        is_dated = "time" in self.columns and not self.columns["time"].unit
        self._times = Times(sheet, self.heading("time")) if is_dated else None
        # A date in a column of its own belongs to the time of day.
        headings = [heading.strip().lower() for heading in sheet.headings]
        self._date = headings.index("date") if "date" in headings else None
        numeric = [role for role in self.columns if role not in _NAMING and not (role == "time" and is_dated)]
        self._numbers = Numbers(sheet, [self.columns[role].index for role in numeric])
        parts: dict[str, list[NDArray[Any]]] = {role: [] for role in (*self.columns, "line")}
        for batch in sheet.batches(self._is_remark):
            parts["line"].append(np.array(batch.lines, dtype=np.int32))
            for role in self.columns:
                parts[role].append(self._read(batch, role))
            for things in ("antennas", "radios", "subcarriers"):
                budget.count(things, len(self.names[things].number), f"Up to line {batch.lines[-1]} it")
        if not parts["line"]:
            raise sheet.error(sheet.line, "There is nothing under these headings. Add a row for each measurement.")
        self._numbers.finish()
        self.lines = np.concatenate(parts.pop("line"))
        self.values = {role: np.concatenate(parts.pop(role)) for role in self.columns}
        if self._times is not None:
            self.values["time"] = self._times.finish(self.values["time"])

    def _is_remark(self, row: Sequence[str]) -> bool:
        """Whether a row that starts with # or % is a comment. A link from #1 to #2 is not, nor is a #REF! error."""
        if len(row) > 1 and _SHEET_ERROR.fullmatch(row[0].strip()):
            return False
        return not all("".join(row[self.columns[end].index :][:1]).startswith("#") for end in ("rx", "tx"))

    def _read(self, batch: Batch, role: str) -> NDArray[Any]:
        column = self.columns[role]
        if role in _NAMING:
            if self.sheet.code_page_is_guess and _NAMING[role] in ("antennas", "radios"):
                self._refuse_guesses(batch.lines, batch.columns[column.index])
            return self.names[_NAMING[role]].read(batch.columns[column.index])
        if role == "time" and self._times is not None:
            cells: Sequence[str] = batch.columns[column.index]
            if self._date is not None:
                pairs = zip(batch.columns[self._date], cells, strict=True)
                cells = [f"{date} {cell}" if ":" in cell.lstrip()[:3] else cell for date, cell in pairs]
            return self._times.read(batch.lines, cells)
        if role == "h":
            return self._numbers.read(batch, column.index, complex)
        return self._numbers.read(batch, column.index, unit=column.unit) * column.factor

    def _refuse_guesses(self, lines: Sequence[int], names: Sequence[str]) -> None:
        """Refuse non-ASCII names when the encoding is a guess, since a wrong letter would end up in the calibration."""
        for line, name in zip(lines, names, strict=True):
            if not name.strip().isascii():
                message = f"The name {name!r} is not UTF-8, so its letters are a guess. Save the file as CSV UTF-8."
                raise self.sheet.error(line, message)

    def keep(self, rows: Mask) -> None:
        self.lines = self.lines[rows]
        for role, own in self.values.items():
            self.values[role] = own[rows]

    def heading(self, role: str) -> str:
        return repr(self.sheet.headings[self.columns[role].index].strip())

    def refuse(self, rows: Mask, role: str, remedy: str) -> None:
        """Raise an InputError for the first row that the mask `rows` selects, if any."""
        if rows.any():
            value = self.values[role][row := rows.argmax()]
            shown = "missing" if role in _NAMING or np.isnan(value) else f"{value / self.columns[role].factor:.12g}"
            raise self.sheet.error(self.lines[row], f"{self.heading(role)} is {shown}. {remedy}")

    def given(self, role: str) -> bool:
        """Whether the role has a column with at least one value."""
        if role not in self.values:
            return False
        return bool((self.values[role] >= 0 if role in _NAMING else ~np.isnan(self.values[role])).any())


def _channel(table: _Table) -> Complex:
    """[row]: the complex channel, NaN or 0 where not measured."""
    values = table.values
    if "h" in values:
        table.refuse(np.isinf(values["h"]), "h", "Leave it empty if it was not measured.")
        if not np.nan_to_num(values["h"].imag).any():
            message = f"No cell under {table.heading('h')} has an imaginary part. Write them like 0.5-1.2i."
            raise table.sheet.error(table.sheet.line, message)
        return values["h"]
    roles = ("real", "imag") if "real" in values else ("magnitude", "phase")
    first, second = (values[role] for role in roles)
    if "magnitude" in values:
        first = 10 ** (first / 20) if table.columns["magnitude"].in_db else first
        table.refuse(first < 0, "magnitude", "If these are decibels, call the column magnitude_db.")
    for role, own, other in zip(roles, (first, second), (second, first), strict=True):
        table.refuse(np.isinf(own), role, "That is too large. Check the unit, or leave the cell empty.")
        # MATLAB gives NaN an imaginary part and an angle of 0.
        table.refuse(np.isnan(own) & (np.abs(other) > 0), role, "Give both parts of the channel, or neither.")
    return first + 1j * second if "real" in values else first * np.exp(1j * second)


def _antennas(table: _Table) -> tuple[list[str], Index, Index]:
    """The antennas' sorted names, and each row's rx and tx as indices into them."""
    for end in ("rx", "tx"):
        table.refuse(table.values[end] < 0, end, "Name both antennas in every row, and remove notes and totals.")
    names, place = table.names["antennas"].in_order()
    rx, tx = place[table.values["rx"]], place[table.values["tx"]]
    # Notes in the rx or tx column were numbered as names, so keep only the names that are still in use.
    used = np.union1d(rx, tx)
    names, rx, tx = [names[index] for index in used], np.searchsorted(used, rx), np.searchsorted(used, tx)
    first_spelling: dict[str, str] = {}
    for index, name in enumerate(names):
        if (other := first_spelling.setdefault(name.casefold().strip(".,;:"), name)) != name:
            line = table.lines[((rx == index) | (tx == index)).argmax()]
            raise table.sheet.error(line, f"{name!r} and {other!r} could be one antenna or two. Spell each one way.")
    if not np.isin(np.unique(rx), tx).any():
        raise table.sheet.error(
            table.lines[0],
            f"No antenna both sends and receives: here rx is {names[rx[0]]!r} and tx is {names[tx[0]]!r}. "
            "Measure both directions, and give an antenna the same name in both columns.",
        )
    return names, rx, tx


def _radios(table: _Table, antennas: list[str], ends: dict[str, Index]) -> list[str]:
    radios = list(table.names["radios"].number)
    own = np.full(len(antennas), -1)
    for role, antenna in ends.items():
        table.refuse(table.values[role] < 0, role, "Name the radio in every row, or remove the column.")
        own[antenna] = table.values[role]
    for role, antenna in ends.items():
        if (differs := own[antenna] != table.values[role]).any():
            message = f"Antenna {antennas[antenna[differs.argmax()]]!r} is on another radio in another row."
            raise table.sheet.error(table.lines[differs.argmax()], f"{message} Give each antenna a name of its own.")
    if own.min() < 0:
        message = f"No row names the radio of antenna {antennas[own.argmin()]!r}. Give both rx_radio and tx_radio."
        raise table.sheet.error(table.sheet.line, message)
    return [radios[index] for index in own]


def _noise_var(table: _Table, role: str, measured: Mask) -> Real:
    noise = table.values[role]
    noise = 10 ** (noise / 10) if table.columns[role].in_db else noise
    table.refuse(measured & (noise < 0), role, "If these are decibels, call the column noise_db.")
    noise = noise**2 if role == "noise_std" else noise
    table.refuse(measured & ~np.isfinite(noise), role, "Give the noise of every measurement, or remove the column.")
    return noise[measured]


def _refuse_repeats(table: _Table, cell: Index, rows: Index, names: list[str], rx: Index, tx: Index) -> None:
    order = np.argsort(cell, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(cell[order]) == 0)):
        first, again = rows[order[repeats[order[repeats + 1].argmin()] :][:2]]
        raise table.sheet.error(
            table.lines[again],
            f"The link to {names[rx[again]]!r} from {names[tx[again]]!r} is also on line {table.lines[first]}. "
            "Remove one, or tell them apart in a column called round or frequency_hz.",
        )


def _arrays(table: _Table, budget: ReadBudget) -> Variables:
    channel = _channel(table)
    # With no channel and no link, a row is a note.
    kept = ~np.isnan(channel) | ((table.values["rx"] >= 0) & (table.values["tx"] >= 0))
    if not np.isfinite(channel).any():
        raise table.sheet.error(table.lines[0], "No row holds a channel. Fill in the values.")
    table.keep(kept)
    values, channel = table.values, channel[kept]
    names, rx, tx = _antennas(table)
    measured = np.isfinite(channel) & (channel != 0) & (rx != tx)
    if not len(rows := np.flatnonzero(measured)):
        raise table.sheet.error(table.lines[0], "No row holds a channel between two antennas. Fill in the values.")
    for role in filter(table.given, ("round", "frequency", "time", "carrier")):
        lacking = values[role] < 0 if role == "round" else ~np.isfinite(values[role])
        table.refuse(measured & lacking, role, "Give it for every measurement, or remove the column.")
    if len(table.names["subcarriers"].number) > 1:
        message = f"{table.heading('subcarrier')} does not give their frequencies. Add a column frequency_hz."
        raise table.sheet.error(table.sheet.line, message)

    round_ = subcarrier = np.zeros(len(rows), dtype=np.intp)
    frequency_hz = np.zeros(1)
    if table.given("round"):
        round_ = np.unique(table.names["rounds"].in_order()[1][values["round"][rows]], return_inverse=True)[1]
    if table.given("frequency"):
        # Rounded, since 3.5003 times 1e9 is not quite 3500300000.
        frequency_hz, subcarrier = np.unique(values["frequency"][rows].round(4), return_inverse=True)
    shape = (int(round_.max()) + 1, len(names), len(names), len(frequency_hz))
    noise_role = next(filter(table.given, ("noise_var", "noise_std", "noise")), None)
    noise = None if noise_role is None else _noise_var(table, noise_role, measured)
    budget.admit("h", shape, "c", 16)
    budget.admit("noise_var", shape if noise is not None and np.ptp(noise) else (), "f", 8)
    budget.admit("time_s", shape[:3] if table.given("time") else (), "f", 8)
    link = np.ravel_multi_index((round_, rx[rows], tx[rows]), shape[:3])
    _refuse_repeats(table, cell := link * shape[3] + subcarrier, rows, names, rx, tx)

    def dense(own: NDArray[Any], at: Index, shape: tuple[int, ...]) -> NDArray[Any]:
        array = np.full(shape, np.nan, dtype=own.dtype)
        array.ravel()[at] = own
        return array

    arrays = {"h": dense(channel[rows], cell, shape), "frequency_hz": frequency_hz, "antenna": np.array(names)}
    if noise is not None:
        arrays["noise_var"] = dense(noise, cell, shape) if np.ptp(noise) else noise[0]
    if table.given("time"):
        # A swept link has a time on each subcarrier. Its mean is taken about the first, so that equal times stay exact.
        links, first, which = np.unique(link, return_index=True, return_inverse=True)
        time_s = values["time"][rows]
        later_s = np.bincount(which, time_s - time_s[first][which]) / np.bincount(which)
        arrays["time_s"] = dense(time_s[first] + later_s, links, shape[:3])
    if table.given("carrier"):
        arrays["carrier_hz"] = carrier_hz = values["carrier"][rows[0]]
        remedy = "Earlier rows have another. Give each carrier a file, or call the column frequency_hz."
        table.refuse(measured & (values["carrier"] != carrier_hz), "carrier", remedy)
    if ends := {role: end for role, end in (("rx_radio", rx), ("tx_radio", tx)) if table.given(role)}:
        arrays["radio"] = np.array(_radios(table, names, ends))
    return arrays


def read_link_table(path: Path, file: IO[bytes]) -> Variables:
    """Read a CSV of links, and return the arguments of `Soundings`."""
    sheet, budget = Sheet(path, file, are_headings), ReadBudget(path)
    if not sheet.headings:
        file.seek(0)
        if (sheet := Sheet(path, file, names_a_link)).headings:
            raise sheet.error(
                sheet.line, f"{sheet.headings} do not name the channel. Call its columns {FORMS_IN_WORDS}."
            )
        raise InputError(
            f"{path} is not an .npz or a .mat file, and as a CSV it has no row of headings that names rx and tx. "
            f"Put one above the measurements, with rx, tx, and {FORMS_IN_WORDS}."
        )
    # A value that overflows is refused later, with its line number, so numpy need not warn.
    with np.errstate(all="ignore"):
        return _arrays(_Table(sheet, budget), budget)
