"""Errors meant for the user. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class TestbedError(Exception):
    """Something stopped the work; the command exits with status 1."""

    __test__ = False  # pytest would take the name for a test class.


class InputError(TestbedError, ValueError):
    """A file or an argument is wrong; the command exits with status 2."""


class LabError(InputError):
    """A value in a lab file is wrong. The code that read the file converts `key` into a file name and a line."""

    def __init__(self, key: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.key = key


def choices_hint(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among `choices`: the closest match, or else the whole list."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Use one of: {', '.join(choices)}."


def choose(kind: str, name: str, choices: tuple[str, ...]) -> str:
    """The one of `choices` that `name` means, in any letter case. Raises InputError if there is none."""
    if (chosen := str(name).strip().lower().replace("_", "-")) not in choices:
        raise InputError(f"There is no {kind} {name!r}. {choices_hint(chosen, choices)}")
    return chosen
