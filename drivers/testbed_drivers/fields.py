"""Value types for settings that people type: numbers with units, names, paths, and words in any letter case.

Each type also tells the JSON Schema what it accepts, so that an editor agrees with the reader.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, GetJsonSchemaHandler, StringConstraints
from pydantic_core import CoreSchema, core_schema

Schema = dict[str, Any]

# Documents and web pages turn a hyphen into any of these.
_DASHES = "\u2010\u2011\u2012\u2013\u2212"
_TO_HYPHEN = str.maketrans(dict.fromkeys(_DASHES, "-"))
_NUMBER = rf"[-+{_DASHES}]?(?:\d[\d_]*(?:\.[\d_]*)?|\.\d[\d_]*)(?:[eE][-+{_DASHES}]?\d{{1,3}})?"
_LONGEST_NAME = 255
# Any whole number must fit a bus message.
_WHOLE_BELOW = 2**64


class Section(BaseModel):
    """A block of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


@dataclass(frozen=True)
class Typed:
    """Annotates a type: `parse` turns what was typed into it, and `widen` makes its schema accept the same."""

    parse: Callable[[Any], Any]
    widen: Callable[[Schema], Schema]

    def __get_pydantic_core_schema__(self, source: Any, handler: Callable[[Any], CoreSchema]) -> CoreSchema:
        return core_schema.no_info_before_validator_function(self.parse, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Schema:
        return self.widen(handler(schema))


def _any_case_pattern(words: Iterable[str]) -> str:
    """JSON Schema's patterns have no flag for it."""

    def either(letter: str) -> str:
        if letter == "-":
            return f"[-_ {_DASHES}]"
        return f"[{letter}{letter.upper()}]" if letter.isascii() and letter.isalpha() else letter

    return "|".join("".join(map(either, word)) for word in words)


def _refuse_comma(text: str, example: str) -> None:
    if re.search(r"\d,\d", text):
        raise ValueError(f"{text!r} has a comma, which could mark decimals or thousands. Write it like {example}.")


def _in_units(example: str, exponents: dict[str, int], as_written: dict[str, int] | None = None) -> Typed:
    """Units are in any letter case, except for those in `as_written`."""
    # casefold also turns the micro sign into the Greek letter.
    folded = {"": 0} | {unit.casefold(): exponent for unit, exponent in exponents.items()}

    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        _refuse_comma(value, example)
        number = re.match(_NUMBER, text := value.strip())
        unit = text[number.end() :].lstrip() if number else ""
        exponent = (as_written or {}).get(unit, folded.get(unit.casefold()))
        if unit.casefold() in ("dbm", "dbw") and "db" in folded:
            raise ValueError(f"{value!r} is a power, and this key is a ratio, or a gain on the radio's scale. Use dB.")
        if number is None or exponent is None:
            raise ValueError(f"{value!r} is not a number in a unit that fits. Write it like {example}.")
        # Decimal, so that 30.72 MS/s is the same float as 30.72e6.
        return float(Decimal(number[0].translate(_TO_HYPHEN)).scaleb(exponent))

    pattern = rf"^\s*{_NUMBER}\s*(?:{_any_case_pattern(exponents)})?\s*$"
    typed = {"type": ["number", "string"], "pattern": pattern, "patternErrorMessage": f"Write it like {example}."}
    return Typed(parse, lambda schema: schema | typed)


def _long_time() -> Typed:
    """For seconds, or one or more numbers that each have a unit from seconds to days, such as 1 h 30 min."""
    spellings = {1: "seconds second secs sec s", 60: "minutes minute mins min m", 3600: "hours hour hrs hr h"}
    units = {unit: n for n, own in (spellings | {86400: "days day d"}).items() for unit in own.split()}
    term = rf"({_NUMBER})\s*({_any_case_pattern(units)})\s*"
    pattern = rf"^\s*(?:{_NUMBER}\s*|(?:{term})+)$"

    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        _refuse_comma(value, "8 h")
        if len(value) > _LONGEST_NAME or not re.match(pattern, value):
            raise ValueError(f"{value!r} is not a length of time. Write it like 8 h, 90 min or 1 h 30 min.")
        terms = re.findall(term, value) or [(value.strip(), "s")]
        return float(sum(Decimal(number.translate(_TO_HYPHEN)) * units[unit.lower()] for number, unit in terms))

    typed = {"type": ["number", "string"], "pattern": pattern, "patternErrorMessage": "Write it like 8 h."}
    return Typed(parse, lambda schema: schema | typed)


def whole_number(value: Any) -> Any:
    """The int that a text stands for, such as 1e3 or 1_000. Anything else comes back as it is."""
    if not isinstance(value, str):
        return value
    _refuse_comma(value, "1000")
    if not re.fullmatch(_NUMBER, value.strip()):
        return value
    number = Decimal(value.strip().translate(_TO_HYPHEN))
    if abs(number) >= _WHOLE_BELOW:
        raise ValueError("This number is too large. Give one of at most 19 digits.")
    return int(number) if number == int(number) else value


def _word(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return re.sub(r"[ _]", "-", unicodedata.normalize("NFKC", value).translate(_TO_HYPHEN).strip().lower())


def any_case(words: Callable[[], Iterable[str]] | None = None) -> Typed:
    """For one of `words`, or of the Literal that it annotates. The schema lists them for an editor to offer."""

    def widen(schema: Schema) -> Schema:
        listed = list(words() if words else schema["enum"])
        return {"type": "string", "examples": listed, "pattern": rf"^\s*(?:{_any_case_pattern(listed)})\s*$"}

    return Typed(_word, widen)


def word_or_file(words: tuple[str, ...], suffix: str) -> Typed:
    """For one of `words` in any letter case, or the path of a file whose name ends in `suffix`."""

    def parse(value: Any) -> Any:
        if isinstance(value, str) and value.lower().endswith(suffix):
            return value
        if _word(value) not in words:
            shown = repr(value) if isinstance(value, str) else "This"
            raise ValueError(f"{shown} is not known. Use {', '.join(words)}, or the path of an {suffix} file.")
        return _word(value)

    pattern = rf"^\s*(?:{_any_case_pattern(words)})\s*$|\.{_any_case_pattern([suffix[1:]])}$"
    return Typed(parse, lambda schema: {"type": "string", "examples": list(words), "pattern": pattern})


def _printable(remedy: str) -> AfterValidator:
    def check(text: str) -> str:
        if re.search("[\0-\x1f\x7f-\x9f\ud800-\udfff]", text):
            raise ValueError(f"{text!r} holds a character that cannot be printed. {remedy}")
        return text

    return AfterValidator(check)


def _composed(value: Any) -> Any:
    """An accent is one character or two, according to where it was typed, and looks the same."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def _or_scalar(schema: Schema) -> Schema:
    """An editor takes 010, 1E3 and true for numbers and booleans."""
    return schema | {"type": ["string", "number", "boolean"]}


_HERTZ = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9}
_RATES = {prefix + unit: n for prefix, n in (("", 0), ("k", 3), ("m", 6), ("g", 9)) for unit in ("s/s", "sps", "sa/s")}
_SECONDS = {
    prefix + unit: n
    for prefix, n in (("", 0), ("m", -3), ("u", -6), ("\u00b5", -6), ("\u03bc", -6), ("n", -9))
    for unit in ("s", "sec")
}
_YES_OR_NO = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "0", "1")

Hertz = Annotated[float, _in_units("3.5e9 or 3.5 GHz", _HERTZ)]
# Where millihertz are likelier than a slip of the shift key.
FewHertz = Annotated[float, _in_units("50 or 50 Hz", _HERTZ, as_written={"mHz": -3})]
Rate = Annotated[float, _in_units("30.72e6 or 30.72 MS/s", _HERTZ | _RATES)]
Seconds = Annotated[float, _in_units("0.0025 or 2.5 ms", _SECONDS)]
LongTime = Annotated[float, _long_time()]
Gigabytes = Annotated[float, _in_units("50, 50 GB or 500 MB", {"gb": 0, "mb": -3, "tb": 3})]
Decibels = Annotated[float, _in_units("20 or 20 dB", {"db": 0, "dbfs": 0})]
Degrees = Annotated[float, _in_units("5 or 5 deg", dict.fromkeys(("deg", "degree", "degrees", "\u00b0", "\u00ba"), 0))]
Metres = Annotated[float, _in_units("0.04 or 4 cm", {"m": 0, "cm": -2, "mm": -3, "km": 3})]
Percent = Annotated[float, _in_units("10 or 10%", {"%": 0})]
Number = Annotated[float, _in_units("0.25", {})]
Whole = Annotated[
    int, Typed(whole_number, lambda schema: schema | {"type": ["integer", "string"], "pattern": rf"^\s*{_NUMBER}\s*$"})
]
YesOrNo = Annotated[
    bool,
    Typed(
        _word,
        lambda _: {
            "type": ["boolean", "integer", "string"],
            "minimum": 0,
            "maximum": 1,
            "pattern": f"^(?:{_any_case_pattern(_YES_OR_NO)})$",
        },
    ),
]

Text = Annotated[str, Typed(lambda value: value, _or_scalar), _printable("Remove it.")]
Name = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=_LONGEST_NAME),
    Typed(_composed, _or_scalar),
    _printable("Remove it."),
]
PathText = Annotated[
    str,
    Typed(lambda value: value, _or_scalar),
    _printable("In double quotes a backslash begins an escape. Write / in its place."),
]

ONE_OR_MANY = Typed(
    lambda value: value if isinstance(value, list | tuple) else [value],
    lambda schema: {"anyOf": [schema, schema["items"]]},
)
