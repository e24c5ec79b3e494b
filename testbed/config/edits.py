"""Changes values in a lab file's contents, and validates the result."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from testbed.config.channel_file import channel_notes, with_channel
from testbed.config.lab_file import LabFile, note, parse_lab, read_lab, template
from testbed.config.value_warnings import value_warnings
from testbed.config.yaml_text import Document, Key, key_text
from testbed.core.errors import InputError
from testbed.core.files import PathLike

# In a key, it stands for every item of a list.
EVERY = -1
_KEY = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*|\[([0-9]{1,6}|\*)\])*", re.ASCII)


def parse_key(name: str) -> Key | None:
    """A key that is written like radios[1].antennas, or None if `name` is not one."""
    if not _KEY.fullmatch(name):
        return None
    parts = re.findall(r"\w+|\*", name)
    return tuple(EVERY if part == "*" else int(part) if part.isdecimal() else part for part in parts)


def with_value(block: Any, key: Key, value: Any, above: Key = ()) -> Any:
    """A copy of `block` that has `value` at `key`. Blocks that are missing on the way are made."""
    if not key:
        return value
    part, where = key[0], key_text(above) or "The lab file"
    if isinstance(part, str):
        if isinstance(block, list):
            raise InputError(f"{where} is a list. Name an item, like {where}[0].{part}, or all, as {where}[*].{part}.")
        if not isinstance(block, dict | None):
            raise InputError(f"{where} has no keys under it. Give {where} itself.")
        return (block or {}) | {part: with_value((block or {}).get(part), key[1:], value, (*above, part))}
    if not isinstance(block, list) or not block:
        raise InputError(f"{where} is not a list with items in the lab file. Write it as one, or give it as a whole.")
    if part >= len(block):
        raise InputError(f"{where} has no item {part}. Count from 0 to {len(block) - 1}.")
    return [
        with_value(item, key[1:], value, (*above, n)) if part in (n, EVERY) else item for n, item in enumerate(block)
    ]


def parse_contents(contents: Any, path: Path) -> LabFile:
    try:
        return replace(parse_lab(yaml.safe_dump(contents), path), is_edited=True)
    except InputError as error:
        raise InputError(_without_line(path, str(error))) from error


def _without_line(path: Path, message: str) -> str:
    """The lines of an edited lab file are of a text that the user never sees."""
    return re.sub(rf"(?m)^{re.escape(str(path))}:\d+: ", "", message)


def with_options(lab_file: LabFile, assignments: Sequence[str], keys: Mapping[str, str | None]) -> LabFile:
    """The lab file with each `--set KEY=VALUE`, and then with those of `keys` that are not None."""
    contents, path = lab_file.document.value, lab_file.document.path
    for assignment in assignments:
        name, equals, written = (part.strip() for part in assignment.partition("="))
        try:
            if not (equals and written) or (key := parse_key(name)) is None:
                raise InputError("Give a key and its value, like period_s=5ms or radios[1].tx_gain_db=40.")
            try:
                value = Document.parse(f"value: {written}\n", Path()).value["value"]
            except InputError as error:
                raise InputError("This value cannot be read. Write it as in a lab file, on one line.") from error
            contents = with_value(contents, key, value)
        except InputError as error:
            raise InputError(f"--set {assignment}: {error}") from error
    contents = contents | {name: value for name, value in keys.items() if value is not None}
    if contents == lab_file.document.value:
        return lab_file
    edited = parse_contents(contents, path)
    before, after = (
        {_without_line(path, text) for text in value_warnings(one.document, one.lab)} for one in (lab_file, edited)
    )
    note(sorted(after - before))
    return edited


def seeded(text: str, path: Path, seed: int) -> LabFile:
    return parse_contents(with_value(parse_lab(text, path).document.value, ("simulation", "seed"), seed), path)


def lab_with_keys(path: PathLike | None, seed: int | None, keys: dict[str, Any]) -> LabFile:
    """A lab file, or else the `sim` template, with the seed and the keys of a Python call in place of its own."""
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"lab is {path!r}. Give a lab file's path, and keys by name, like seed=2 or scheme='star'.")
    base = parse_lab(template("sim"), Path("lab.yaml")) if path is None else read_lab(Path(path))
    simulation = keys.get("simulation")
    channel = simulation.get("channel") if isinstance(simulation, dict) else None
    if isinstance(simulation, dict) and isinstance(channel, Mapping):
        # Arrays do not fit in a lab file's text.
        keys = keys | {"simulation": simulation | {"channel": "multipath"}}
    edited = parse_contents(_merged(base.document.value, _plain(keys)), base.document.path) if keys else base
    edited = edited if seed is None else seeded(edited.text, base.document.path, _plain(seed))
    if isinstance(channel, Mapping):
        with edited.locating():
            text = f"# simulation.channel was given as arrays, which are not in this file.\n{edited.text}"
            edited = replace(edited, lab=with_channel(edited.lab, channel), text=text)
    note(channel_notes(edited.lab) if channel is not None else [])
    return edited


def _merged(block: Any, changes: Any) -> Any:
    if not (isinstance(block, dict) and isinstance(changes, dict)):
        return changes
    return block | {name: _merged(block.get(name), value) for name, value in changes.items()}


def _plain(value: object) -> Any:
    """Convert a value to the types that YAML can write."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise InputError(f"{value!r} cannot stand in a lab file. Give numbers, strings, lists and dicts.")
