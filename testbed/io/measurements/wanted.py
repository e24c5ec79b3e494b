"""Which of a file's variables to load."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from testbed.core.errors import InputError

Variables = dict[str, NDArray[Any]]
_MOST_LISTED = 20


@dataclass(frozen=True)
class Wanted:
    """The variables to load. `required` maps each name to its shape in words, and starts with the channel array."""

    required: dict[str, str]
    optional: tuple[str, ...]

    def among(self, path: Path, held: Collection[str]) -> list[str]:
        """The wanted names that the file holds. Raises InputError if a required one is missing."""
        if missing := [name for name in self.required if name not in held]:
            needed = " and ".join(f"{name} {shape}" for name, shape in self.required.items())
            listed = ", ".join(name[:64] if name.isprintable() else ascii(name[:64]) for name in [*held][:_MOST_LISTED])
            raise InputError(
                f"{path} has no {' and no '.join(missing)}; it holds {listed or 'nothing'}"
                f"{' and more' * (len(held) > _MOST_LISTED)}. It needs {needed}."
            )
        return [name for name in (*self.required, *self.optional) if name in held]

    def struct(self, path: Path, fields: Mapping[str, Collection[str]]) -> str | None:
        """The name of the struct that holds the wanted variables, or None if they are at the top level.

        `fields` maps each of the file's variables to its field names, which are empty unless it is a struct.
        """
        first = next(iter(self.required))
        if first in fields and not fields[first]:
            return None
        holders = [name for name, own in fields.items() if first in own]
        if len(holders) > 1:
            raise InputError(
                f"{path} has {first} in each of the structs {', '.join(holders[:_MOST_LISTED])}. Save only one."
            )
        return holders[0] if holders else None
