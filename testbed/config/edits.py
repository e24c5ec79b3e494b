"""Changes values in a lab file's contents, and validates the result."""

import re
from pathlib import Path
from typing import Any

import yaml

from testbed.config.lab_file import LabFile, parse_lab
from testbed.config.yaml_text import Key, key_text
from testbed.core.errors import InputError

# In a key, it stands for every item of a list.
EVERY = -1


def with_value(block: Any, key: Key, value: Any, above: Key = ()) -> Any:
    """A copy of `block` that has `value` at `key`. Blocks that are missing on the way are made."""
    if not key:
        return value
    part, where = key[0], key_text(above) or "The lab file"
    if isinstance(part, str):
        if isinstance(block, list):
            raise InputError(f"{where} is a list. Name an item, like {where}[0].{part}, or all, as {where}[*].{part}.")
        if not isinstance(block, dict | None):
            raise InputError(f"{where} has no keys under it. Vary {where} itself.")
        return (block or {}) | {part: with_value((block or {}).get(part), key[1:], value, (*above, part))}
    if not isinstance(block, list) or not block:
        raise InputError(f"{where} is not a list with items in the lab file. Write it as one, or vary it as a whole.")
    if part >= len(block):
        raise InputError(f"{where} has no item {part}. Count from 0 to {len(block) - 1}.")
    return [
        with_value(item, key[1:], value, (*above, n)) if part in (n, EVERY) else item for n, item in enumerate(block)
    ]


def parse_contents(contents: Any, path: Path) -> LabFile:
    try:
        return parse_lab(yaml.safe_dump(contents), path)
    except InputError as error:
        # Those lines are of a text that the user never sees.
        raise InputError(re.sub(rf"(?m)^{re.escape(str(path))}:\d+: ", "", str(error))) from error


def seeded(text: str, path: Path, seed: int) -> LabFile:
    return parse_contents(with_value(parse_lab(text, path).document.value, ("simulation", "seed"), seed), path)
