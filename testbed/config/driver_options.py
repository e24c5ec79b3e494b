"""The `driver_options` section of a lab file: a block of settings for each driver from another package."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from testbed.core.errors import LabError, choices_hint
from testbed_drivers.radio import RadioError, driver_traits, load_driver

BUILT_IN_SIMULATOR = "sim"
_WHERE_BUILT_IN_KEYS_GO = {BUILT_IN_SIMULATOR: "under simulation", "uhd": "in each radio", "soapy": "in each radio"}
# JSON's numbers and booleans. A whole number of more digits would not fit a bus message.
_JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def checked_options(driver: str, written: dict[str, Any]) -> dict[str, Any]:
    """Return a driver's block as the driver receives it, validated by its `options_model` if it has one."""
    key, traits = ("driver_options", driver), driver_traits(driver)
    if written and driver in _WHERE_BUILT_IN_KEYS_GO:
        raise LabError(
            key, f"The {driver} driver takes no options here. Its keys go {_WHERE_BUILT_IN_KEYS_GO[driver]}."
        )
    if traits.simulated_clock and "seed" in written:
        raise LabError((*key, "seed"), "A simulated driver is given simulation.seed. Write the seed there.")
    if (model := traits.options_model) is None:
        return _typed(written)
    try:
        return model.model_validate(written).model_dump(mode="json")
    except ValidationError as error:
        problem = error.errors()[0]
        message = f"The {driver} driver refuses this. {problem['msg'].removeprefix('Value error, ').rstrip('.')}."
        if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
            message = f"This key is not known. {choices_hint(str(problem['loc'][0]), model.model_fields)}"
        raise LabError((*key, *problem["loc"]), message) from error


def import_failures(drivers: Iterable[str]) -> str:
    """Return text to append to an error about real radios, since a driver that fails to import counts as real."""
    text = ""
    for driver in dict.fromkeys(drivers):
        try:
            load_driver(driver)
        except RadioError as error:
            text += f" {error}"
    return text


def _typed(value: Any) -> Any:
    """Convert numbers and booleans, since the YAML reader leaves every value as text."""
    if isinstance(value, dict):
        return {name: _typed(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_typed(item) for item in value]
    if isinstance(value, str) and _JSON_SCALAR.fullmatch(value) and math.isfinite(number := json.loads(value)):
        return number
    return value
