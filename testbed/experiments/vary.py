"""`--vary KEY=VALUES`: reading it, and putting a value into a lab file's contents."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from testbed.config.edits import EVERY, parse_key
from testbed.config.yaml_text import Document, Key, key_text
from testbed.core.errors import InputError

_MOST_VALUES = 10_000
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_QUANTITY = rf"({_NUMBER})\s*([^\s\d.:+-]*)"
_RANGE = re.compile(rf"{_QUANTITY}\s*\.\.\s*{_QUANTITY}(?:\s*:\s*{_QUANTITY})?")
_OTHER_RANGE = re.compile(rf"{_QUANTITY}(:{_QUANTITY}){{1,2}}")


@dataclass(frozen=True)
class Axis:
    """`values` are as `Document` gives them: strings, None, and lists and blocks of those."""

    key: Key
    values: tuple[Any, ...]

    @property
    def name(self) -> str:
        return key_text(self.key).replace(f"[{EVERY}]", "[*]")


def as_written(value: Any) -> str:
    """On one line, in a lab file's notation."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {as_written(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_written, value)) + "]"
    return "null" if value is None else str(value)


def parse_axes(options: list[str]) -> list[Axis]:
    axes: dict[Key, Axis] = {}
    for option in options:
        try:
            axis = _axis(option)
        except InputError as error:
            raise InputError(f"--vary {option}: {error}") from error
        if axes.setdefault(axis.key, axis) is not axis:
            raise InputError(f"--vary names {axis.name} twice. Give all its values in one, like {axis.name}=A,B.")
    return list(axes.values())


def _axis(option: str) -> Axis:
    name, equals, listed = (part.strip() for part in option.partition("="))
    if not equals or (key := parse_key(name)) is None:
        raise InputError("Give a key and its values, like simulation.snr_db=0,10,20 or radios[1].antennas=2,4.")
    try:
        values = Document.parse(f"[{listed}\n]", Path()).value
    except InputError as error:
        raise InputError("These values cannot be read. Put commas between them, and check the brackets.") from error
    if not isinstance(values, list) or not values:
        raise InputError("There are no values. Give some after the =, with commas between them.")
    return Axis(key, tuple(one for value in values for one in _expanded(value)))


def _expanded(value: Any) -> list[Any]:
    if isinstance(value, str) and _OTHER_RANGE.fullmatch(value):
        raise InputError(f"{value} could mean two things. Write a range as FIRST..LAST:STEP, like 0..30:10.")
    if not isinstance(value, str) or not (match := _RANGE.fullmatch(value)):
        return [value]
    # Decimal, so that 0.1..0.3:0.1 ends on 0.3.
    first, last, step = (Decimal(number or 1) for number in match.groups()[::2])
    units = {unit for unit in match.groups()[1::2] if unit}
    if len(units) > 1:
        raise InputError(f"{value} mixes units. Use one, like 2.5..10:2.5 ms.")
    if not step:
        raise InputError(f"{value} has a step of 0. Give a larger one.")
    step = step.copy_sign(last - first)
    if (count := int((last - first) / step) + 1) > _MOST_VALUES:
        raise InputError(f"{value} has more than {_MOST_VALUES:,} values. Give a larger step, like 0..1000:100.")
    return [" ".join([f"{(first + n * step).normalize():f}", *units]) for n in range(count)]
