"""Maps the headings of a CSV of link measurements to roles, such as rx or phase, and to units."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from testbed.io.measurements.sheet import Sheet

_SPELLINGS = {
    "rx": "rx, receiver, receive, receiving, to, destination, dst",
    "tx": "tx, transmitter, transmit, transmitting, sender, from, source, src",
    "rx_radio": "rx radio, receiver radio",
    "tx_radio": "tx radio, transmitter radio",
    "real": "real, re",
    "imag": "imag, im, imaginary",
    "i": "i, in phase, inphase",
    "q": "q, quadrature",
    "magnitude": "magnitude, mag, amplitude, amp, ampl, abs",
    "gain": "gain, power, level, log mag, logmag",
    "phase": "phase, angle, ang, arg",
    "h": "h, complex, iq",
    "frequency": "frequency, freq, f, offset, frequency offset, freq offset, subcarrier frequency, subcarrier offset",
    "subcarrier": "subcarrier, sc, tone, bin",
    "carrier": "carrier, carrier frequency, center frequency, centre frequency, fc",
    "round": "round, repeat, repetition, rep, snapshot, sweep, trial, run, frame, iteration",
    "time": "time, t, timestamp, time stamp, date time, datetime, unix, unix time, unix timestamp, time of day",
    "noise": "noise, noise power",
    "noise_var": "noise var, noise variance",
    "noise_std": "noise std, noise rms",
}
_ROLES = {
    "".join(sorted(spelling.split())): role for role, own in _SPELLINGS.items() for spelling in own.split(", ")
} | {spelling.replace(" ", ""): role for role, own in _SPELLINGS.items() for spelling in own.split(", ")}
_OF_CHANNEL = {"h", "channel", "csi", "s21", "value", "response"}
_FILLERS = _OF_CHANNEL | {"antenna", "ant", "element", "port", "node", "id", "index", "idx", "no", "nr", "num"}
_FILLERS |= {"number", "name", "part", "of", "in"}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SECONDS = dict.fromkeys(("s", "sec", "seconds"), 1.0) | {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_RADIANS = dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180) | dict.fromkeys(("rad", "radian", "radians"), 1.0)
_DECIBELS = ("db", "dbm", "dbfs", "dbv")
_LINEAR = ("", "lin", "linear", "v", "counts", "adc")
_UNITS = {*_HERTZ, *_SECONDS, *_RADIANS, *_DECIBELS, *_LINEAR}
# The units that a role may have, and a heading to suggest.
_NEEDS = {
    "frequency": (_HERTZ, "frequency_hz or frequency_mhz"),
    "carrier": (_HERTZ, "carrier_hz or carrier_ghz"),
    "time": ((*_SECONDS, ""), "time_s or time_ms"),
    "phase": (_RADIANS, "phase_deg or phase_rad"),
    "magnitude": ((*_DECIBELS, *_LINEAR), "magnitude or magnitude_db"),
    "gain": (_DECIBELS, "magnitude or magnitude_db"),
    "noise": (("db",), "noise_var, noise_std or noise_db, on the scale of the channel"),
    "noise_var": (("db", *_LINEAR), "noise_var or noise_db, on the scale of the channel"),
}
_FORMS = (("real", "imag"), ("i", "q"), ("magnitude", "phase"), ("gain", "phase"), ("h",))
_MOST_COLUMNS = 256
FORMS_IN_WORDS = "real and imag, or magnitude_db and phase_deg, or h"


@dataclass(frozen=True)
class Column:
    index: int
    unit: str

    @property
    def factor(self) -> float:
        """The factor that converts the column to hertz, seconds or radians."""
        return (_HERTZ | _SECONDS | _RADIANS).get(self.unit, 1.0)

    @property
    def in_db(self) -> bool:
        return self.unit in _DECIBELS


def _meaning(heading: str) -> tuple[str | None, str]:
    """A heading's role, or None if it has none, and its unit."""
    text = unicodedata.normalize("NFKC", heading[:100].replace("º", "°")).replace("°", " deg").replace("\u03bc", "u")
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=[a-z])(dB|kHz)", r" \1", text).replace("dB", "db"))
    # Try the heading as written first, because splitting camelCase would also split units such as kHz.
    for spelling in (text, parted.replace("k Hz", "khz")):
        words = re.findall(r"[^\W_]+", spelling.lower())
        unit = words.pop() if words and words[-1] in _UNITS else ""
        telling = [word for word in words if word not in _FILLERS]
        if role := _ROLES.get("".join(words)) or _ROLES.get("".join(sorted(telling))):
            if role == "h" and unit in (*_DECIBELS, *_RADIANS):
                break
            role = "magnitude" if role == "h" and "|" in text else role
            return "frequency" if role == "subcarrier" and unit in _HERTZ else role, unit
        if not telling and {*words} <= _OF_CHANNEL and (words or unit):
            break
    else:
        return None, ""
    # A unit by itself, or after a name for the channel, implies the magnitude or the phase.
    if unit in (*_DECIBELS, *_RADIANS):
        return "magnitude" if unit in _DECIBELS else "phase", unit
    return "h" if words and not unit else None, unit


def names_a_link(cells: Sequence[str]) -> bool:
    return {"rx", "tx"} <= {_meaning(cell)[0] for cell in cells[:_MOST_COLUMNS]}


def are_headings(cells: Sequence[str]) -> bool:
    """A title may mention rx and tx too, so a row of headings must also name a part of the channel."""
    roles = {_meaning(cell)[0] for cell in cells[:_MOST_COLUMNS]}
    return {"rx", "tx"} <= roles and any(roles.issuperset(form) for form in _FORMS)


def columns_of(sheet: Sheet) -> dict[str, Column]:
    """Each role's column. The channel comes in one form: `real` and `imag`, `magnitude` and `phase`, or `h`."""
    found: dict[str | None, list[Column]] = {}
    for index, heading in enumerate(sheet.headings):
        role, unit = _meaning(heading)
        found.setdefault(role, []).append(Column(index, unit))
    form = next(form for form in _FORMS if all(role in found for role in form))
    unused = {role for other in _FORMS for role in other} - {*form}
    columns: dict[str, Column] = {}
    for role, alike in found.items():
        if role is None or role in unused:
            continue
        units, better = _NEEDS.get(role, (_LINEAR, role))
        if not (stated := [column for column in alike if column.unit in units]):
            raise sheet.error(
                sheet.line,
                f"The heading {sheet.headings[alike[0].index]!r} does not give a unit that is known for it. "
                f"Call it {better}. To leave it out, call it note.",
            )
        stated = [column for column in stated if column.unit] or stated
        # One quantity in two units, such as degrees and radians, is no conflict.
        stems = {sheet.headings[column.index].lower().replace(column.unit, "") for column in stated}
        if len(stems) > 1 or len({column.unit for column in stated}) < len(stated):
            both = " and ".join(repr(sheet.headings[column.index]) for column in stated[:2])
            raise sheet.error(sheet.line, f"Both {both} could be the column {role}. Rename or remove one.")
        columns[{"i": "real", "q": "imag", "gain": "magnitude"}.get(role, role)] = stated[0]
    return columns
