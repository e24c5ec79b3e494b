"""What is wrong with a lab file's keys, in the words of the person who typed them."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from testbed.config.lab import Lab
from testbed.config.yaml_text import Document, Key
from testbed.core.errors import choices_hint

_MOST_SHOWN, _MOST_COMPARED = 10, 200
_UNITS = {"_hz": " Hz", "_s": " s", "_db": " dB", "_dbfs": " dBFS", "_deg": " degrees", "_m": " m"}
_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}
_DEVICE_ARGUMENTS = ("serial", "addr", "type")


def validation_errors(error: ValidationError, document: Document) -> list[str]:
    """Return a message for each mistake, with its file, line and key."""
    problems = error.errors(include_url=False)[:_MOST_COMPARED]
    found: dict[tuple[int, Key, str], str] = {}
    for problem in problems:
        # A misspelt key is also a missing one, and a list with a bad item is also too short.
        if len(found) < _MOST_SHOWN and not any(_explains(other, problem) for other in problems):
            # pydantic marks an error in a block's own name with "[key]".
            key, message = tuple(part for part in problem["loc"] if part != "[key]"), _describe(problem)
            # A mistake in a block that `<<` shares is one mistake.
            found.setdefault((document.line(key), key[-1:], message), document.located(key, message))
    return list(found.values())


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
        if isinstance(part, str) and part in section.model_fields:
            section = _section_in(section.model_fields[part].annotation) or section
    return list(section.model_fields)


def _homes(name: str, section: type[BaseModel] = Lab, home: str = "at the top, with no indent") -> Iterator[str]:
    if name in section.model_fields:
        yield home
    for block, field in section.model_fields.items():
        if inner := _section_in(field.annotation):
            yield from _homes(name, inner, f"under {block}")


def _unknown_key(key: Key, given: Any) -> str:
    name = str(key[-1])
    # Within braces, what a comma cuts off becomes a key with no value.
    if given is None and re.match(r"\w+:", name):
        return "This key runs into its value. Put a space after the colon."
    if given is None and name[:1].isdecimal():
        return "A comma has cut a number in two. Write decimals with a point, and thousands with no mark."
    if given is None and "=" in name:
        return "Within braces a comma ends a value. Put the whole of args in quotes."
    if name.lower() in _DEVICE_ARGUMENTS and "args" in _keys_beside(key):
        return f"This is one of the device's arguments. Write it as args: {name.lower()}=..."
    if homes := list(dict.fromkeys(_homes(name))):
        return f"This key is not known here. It belongs {' or '.join(homes)}."
    return f"This key is not known. {choices_hint(name, _keys_beside(key))}"


def _describe(problem: ErrorDetails) -> str:
    kind, key, given, context = problem["type"], problem["loc"], problem["input"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown_key(key, given)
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
            limit = f"{context[bound]:g}" if unit else f"{context[bound]:.0f}"
            return f"{given} is out of range. Make it {words} {limit}{unit}{check}."
    if "max_length" in context:
        parts = "characters" if isinstance(given, str) else "items"
        return f"This is too long. Give at most {context['max_length']:,} {parts}."
    if kind in ("tuple_type", "too_short"):
        return "This must be a list with something in it. Write it as [a, b], or one `- item` to a line."
    if kind == "dict_type":
        return "This must be a block of keys. Indent them under it."
    if kind == "model_type":
        return f"This must be a block of keys, such as {_keys_beside((*key, ''))[0]}. Indent them under it."
    wanted = {
        "int": "a whole number",
        "float": "a number",
        "finite": "a finite number",
        "string": "a name",
        "bool": "true or false",
    }
    if expected := wanted.get(kind.split("_")[0]):
        return f"{given!r} does not fit here. Give {expected}."
    return f"{problem['msg']}."
