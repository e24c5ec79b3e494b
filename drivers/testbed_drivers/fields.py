"""Value types for settings that people type: numbers with units, and names in any letter case."""

import re
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

_QUANTITY = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)")


class Section(BaseModel):
    """A block of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _in_units(example: str, exponents: dict[str, int]) -> BeforeValidator:
    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        match = _QUANTITY.fullmatch(value.strip())
        # casefold also turns the micro sign into the Greek letter.
        exponent = {"": 0, **exponents}.get(match[2].casefold()) if match else None
        if match is None or exponent is None:
            raise ValueError(f"{value!r} is not a number in a unit that fits. Write it like {example}.")
        # Decimal, so that 30.72 MS/s is the same float as 30.72e6.
        return float(Decimal(match[1]).scaleb(exponent))

    return BeforeValidator(parse)


_HERTZ = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9}
_RATES = {prefix + unit: n for prefix, n in (("", 0), ("k", 3), ("m", 6)) for unit in ("s/s", "sps")}

Hertz = Annotated[float, _in_units("3.5e9 or 3.5 GHz", _HERTZ)]
Rate = Annotated[float, _in_units("30.72e6 or 30.72 MS/s", _HERTZ | _RATES)]
Seconds = Annotated[float, _in_units("0.0025 or 2.5 ms", {"s": 0, "ms": -3, "us": -6, "\u03bcs": -6, "ns": -9})]
Decibels = Annotated[float, _in_units("20 or 20 dB", {"db": 0, "dbfs": 0})]
Degrees = Annotated[float, _in_units("5 or 5 deg", {"deg": 0, "\u00b0": 0})]
Metres = Annotated[float, _in_units("0.04 or 4 cm", {"m": 0, "cm": -2, "mm": -3, "km": 3})]

ANY_CASE = BeforeValidator(
    lambda value: re.sub(r"[ _]", "-", value.strip().lower()) if isinstance(value, str) else value
)
ONE_OR_MANY = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
