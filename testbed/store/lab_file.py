"""Reads lab files, and writes the commented ones that people start from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from testbed.model.errors import InputError, LabError, choices_hint
from testbed.model.files import read_bytes
from testbed.model.lab import Lab
from testbed.store.text_file import decode
from testbed.store.touchstone import with_s_parameters
from testbed.store.yaml_text import Document, Key

_TEMPLATES = resources.files("testbed") / "templates"
_MOST_PROBLEMS = 10
_UNITS = {"_hz": " Hz", "_s": " s", "_db": " dB", "_dbfs": " dBFS", "_deg": " degrees", "_m": " m"}
_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}


@dataclass(frozen=True)
class LabFile:
    lab: Lab
    text: str
    document: Document

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Gives a LabError raised inside it this file's name and line."""
        try:
            yield
        except LabError as error:
            raise InputError(self.document.located(error.key, str(error))) from error


def template_names() -> list[str]:
    return sorted(entry.name.removesuffix(".yaml") for entry in _TEMPLATES.iterdir())


def template(name: str) -> str:
    if name.lower() not in template_names():
        raise InputError(f"There is no template {name!r}. {choices_hint(name, template_names())}")
    return (_TEMPLATES / f"{name.lower()}.yaml").read_text(encoding="utf-8")


def read_lab(path: Path) -> LabFile:
    return parse_lab(decode(read_bytes(path), path), path)


def parse_lab(text: str, path: Path) -> LabFile:
    document = Document.parse(text, path)
    if not isinstance(document.value, dict):
        raise InputError(f"{path}:1: This is not a lab file of keys and values. `testbed init` writes one.")
    try:
        lab_file = LabFile(Lab.model_validate(document.value), text, document)
    except ValidationError as error:
        problems = error.errors()
        # A misspelt key is also a missing one, and a list with a bad item is also too short.
        problems = [p for p in problems if not any(_explains(other, p) for other in problems)]
        lines = [document.located(problem["loc"], _describe(problem)) for problem in problems]
        raise InputError("\n".join(list(dict.fromkeys(lines))[:_MOST_PROBLEMS])) from error
    with lab_file.locating():
        return replace(lab_file, lab=with_s_parameters(lab_file.lab, path.parent))


def _explains(cause: ErrorDetails, effect: ErrorDetails) -> bool:
    if effect["type"] == "too_short":
        return cause is not effect and cause["loc"][: len(effect["loc"])] == effect["loc"]
    return (
        (cause["type"], effect["type"]) == ("extra_forbidden", "missing")
        and cause["loc"][:-1] == effect["loc"][:-1]
        and _describe(cause).endswith(f"{effect['loc'][-1]!r}?")
    )


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next((found for part in get_args(annotation) if (found := _section_in(part))), None)


def _keys_beside(key: Key) -> list[str]:
    section: type[BaseModel] = Lab
    for part in key[:-1]:
        if isinstance(part, str):
            section = _section_in(section.model_fields[part].annotation) or section
    return list(section.model_fields)


def _describe(problem: ErrorDetails) -> str:
    kind, key, given, context = problem["type"], problem["loc"], problem["input"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        return f"This key is not known. {choices_hint(str(key[-1]), _keys_beside(key))}"
    if kind == "missing":
        return "This key is required. Add it; `testbed init` writes an example."
    if given is None:
        return "This key has no value. Give one, or remove the key."
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        return f"{given!r} is not known. Use {context['expected']}."
    for bound, words in _BOUNDS.items():
        if bound in context:
            name = next(part for part in reversed(key) if isinstance(part, str))
            unit = next((text for suffix, text in _UNITS.items() if name.endswith(suffix)), "")
            check = ", or write its unit after it" if unit in (" Hz", " s") else ""
            return f"{given} is out of range. Make it {words} {context[bound]:g}{unit}{check}."
    if kind in ("tuple_type", "too_short"):
        return "This must be a list with something in it. Write it as [a, b], or one `- item` to a line."
    if kind == "model_type":
        return f"This must be a block of keys, such as {_keys_beside((*key, ''))[0]}. Indent them under it."
    wanted = {"int": "a whole number", "float": "a number", "finite": "a finite number", "string": "a name"}
    if expected := wanted.get(kind.split("_")[0]):
        return f"{given!r} does not fit here. Give {expected}."
    return f"{problem['msg']}."
