"""Values of a lab file that are valid as they stand, and that the writer may have meant otherwise."""

import re
from collections.abc import Iterator
from typing import Any

from testbed.config.lab import Lab
from testbed.config.yaml_text import Document, Key
from testbed.core.errors import InputError

_MOST_WARNINGS = 10
# A no-break space, a degree sign and a micro sign have the same bytes in cp1250 to cp1258.
_DEPENDS_ON_CODE_PAGE = re.compile("[^\0-\x7f\u00a0\u00b0\u00b5]")
_DECLARE = "save the file as UTF-8, or name its code page in a first line like `# encoding: cp1251`."


def code_page_warnings(document: Document) -> list[str]:
    """For a file whose code page is a guess. Raises InputError if a value shows that the guess is wrong."""
    affected = [(key, text) for key, text in document.scalars.items() if _DEPENDS_ON_CODE_PAGE.search(text)]
    for key, text in affected:
        if "\ufffd" in text:
            raise InputError(document.located(key, f"This is neither UTF-8 nor Windows-1252. Either {_DECLARE}"))
    return [
        document.located(
            key, f"The file is not UTF-8, so this is read as Windows-1252: {text!r}. To be sure, {_DECLARE}"
        )
        for key, text in affected[:1]
    ]


def value_warnings(document: Document, lab: Lab) -> list[str]:
    return [document.located(key, warning) for key, warning in _warnings(document, lab)][:_MOST_WARNINGS]


def _warnings(document: Document, lab: Lab) -> Iterator[tuple[Key, str]]:
    for key, text in document.scalars.items():
        if key[0] == "driver_options":  # Only the driver knows their meaning.
            continue
        if key in (("period_s",), ("air_time_s",)) and text[-1].isdecimal() and _read_as(lab, key) > 1:
            yield key, f"{text} is read as seconds. Write {text} s, or {text} ms if that is meant."
        elif re.fullmatch(r"[1-9]\d{0,2}\.000", text) and isinstance(whole := _read_as(lab, key), int):
            yield key, f"{text} is read as {whole}. Write {whole}, or {whole}000 if that is meant."
        elif key[-1] == "offset_hz" and text.endswith("mHz"):
            yield key, f"{text} is read as megahertz. Write MHz, or give it in Hz."
    for key in document.uneven_lists:
        # Whoever writes one decimal point writes no decimal comma.
        has_point = any("." in document.scalars.get((*key, n), "") for n in range(3))
        if key[-1] == "position_m" and key[0] != "driver_options" and not has_point:
            x, y, z = _read_as(lab, key)
            yield (
                key,
                f"This is read as x = {x:g}, y = {y:g}, z = {z:g}. Write decimals with a point, or space it evenly.",
            )


def _read_as(lab: Lab, key: Key) -> Any:
    value: Any = lab
    for part in key:
        value = value[part] if isinstance(part, int) and isinstance(value, tuple) else getattr(value, str(part), None)
    return value
