"""Errors meant for the user. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class TestbedError(Exception):
    """Something stopped the work; the command exits with status 1."""

    __test__ = False  # pytest would take the name for a test class.


class InputError(TestbedError, ValueError):
    """A file or an argument is wrong; the command exits with status 2."""


class LabError(InputError):
    """A lab file's value is wrong. Whoever read the file turns `key` into a file and a line."""

    def __init__(self, key: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.key = key


def choices_hint(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is none of `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Use one of: {', '.join(choices)}."


def choose(kind: str, name: str, choices: tuple[str, ...]) -> str:
    """One of `choices`, from a name in any letter case."""
    if (chosen := str(name).strip().lower().replace("_", "-")) not in choices:
        raise InputError(f"There is no {kind} {name!r}. {choices_hint(chosen, choices)}")
    return chosen
