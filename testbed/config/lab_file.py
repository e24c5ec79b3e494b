"""Reads lab files, and writes the commented ones that people start from."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

from pydantic import ValidationError

from testbed.config.channel_file import channel_notes, with_channel_file
from testbed.config.lab import Lab
from testbed.config.named_path import named_path
from testbed.config.touchstone import with_s_parameters
from testbed.config.validation_errors import validation_errors
from testbed.config.value_warnings import code_page_warnings, value_warnings
from testbed.config.yaml_text import MOST_BYTES, Document, key_text
from testbed.core.errors import InputError, LabError, choices_hint
from testbed.core.text_file import decode_any_code_page, read_at_most
from testbed.core.wrong_kind import naming_wrong_kind

_TEMPLATES = resources.files("testbed") / "templates"


@dataclass(frozen=True)
class LabFile:
    """If it `is_edited`, its text was written from changed values, and its lines mean nothing to the user."""

    lab: Lab
    text: str
    document: Document
    is_edited: bool = False

    def path_of(self, written: str) -> Path:
        """Resolve a path that is written in this lab file."""
        return named_path(self.document.path.parent, written)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Convert a LabError raised in this context to an InputError with the file's name and line."""
        try:
            yield
        except LabError as error:
            located = (
                f"{key_text(error.key)}: {error}" if self.is_edited else self.document.located(error.key, str(error))
            )
            raise InputError(located) from error


def template_names() -> list[str]:
    return sorted(entry.name.removesuffix(".yaml") for entry in _TEMPLATES.iterdir())


def template(name: str) -> str:
    if name.lower() not in template_names():
        raise InputError(f"There is no template {name!r}. {choices_hint(name, template_names())}")
    return (_TEMPLATES / f"{name.lower()}.yaml").read_text(encoding="utf-8")


def read_lab(path: Path) -> LabFile:
    """Read and validate a lab file. Ambiguous values are logged as warnings, by default to standard error."""
    with naming_wrong_kind(path, "lab"):
        text, is_guessed = decode_any_code_page(read_at_most(path, MOST_BYTES, "a lab file"), path)
        document = Document.parse(text, path)
        # Before the keys are checked, since a wrong guess may be why a file that they name is not found.
        note(code_page_warnings(document) if is_guessed else [])
        lab_file = _checked(text, document)
    note(value_warnings(document, lab_file.lab) + channel_notes(lab_file.lab))
    return lab_file


def parse_lab(text: str, path: Path) -> LabFile:
    return _checked(text, Document.parse(text, path))


def note(warnings: list[str]) -> None:
    for warning in warnings:
        # No control character of a path or a key may reach the terminal.
        logging.getLogger("testbed").warning("note: %s", "".join(c if c.isprintable() else "?" for c in warning))


def _checked(text: str, document: Document) -> LabFile:
    path = document.path
    if not isinstance(document.value, dict):
        raise InputError(f"{path}:1: This is not a lab file of keys and values. `testbed init` writes one.")
    try:
        lab_file = LabFile(Lab.model_validate(document.value), text, document)
    except ValidationError as error:
        raise InputError("\n".join(validation_errors(error, document))) from error
    with lab_file.locating():
        return replace(lab_file, lab=with_channel_file(with_s_parameters(lab_file.lab, path.parent), path.parent))
