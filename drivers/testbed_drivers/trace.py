"""Logs every call to a vendor's library, with its arguments, its result and its time.

The log is the standard one named `testbed_drivers.trace`, at the level DEBUG. Each record's message is a line of JSON.
While that level is off, the vendor's objects are used directly and nothing is spent here.
"""

import json
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from testbed_drivers.radio import Samples

LOG = logging.getLogger(__name__)


def is_on() -> bool:
    return LOG.isEnabledFor(logging.DEBUG)


def note(radio: str | None, call: str, samples: Samples | None = None, **facts: Any) -> None:
    """Adds a line to the trace. `samples` [channel, sample] go with the record, under that name."""
    if is_on():
        line = json.dumps({"unix_s": time.time(), "radio": radio, "call": call} | facts)
        LOG.debug("%s", line, extra={"samples": samples})


def opened(radio: str, name: str, constructor: Callable[..., Any], *arguments: Any) -> Any:
    """The vendor's object that `constructor` makes, with that call and all its later ones logged under `name`."""
    if not is_on():
        return constructor(*arguments)
    return _Traced(_call(radio, name, constructor, *arguments), radio, name)


class _Traced:
    def __init__(self, target: Any, radio: str, name: str) -> None:
        self._target, self._radio, self._name = target, radio, name

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(_call, self._radio, f"{self._name}.{method}", getattr(self._target, method))


def _call(radio: str, name: str, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """The arguments are described after the call, since both bindings return metadata in theirs."""
    began_s = time.time()

    def log(**outcome: Any) -> None:
        took_s = round(time.time() - began_s, 6)
        given = _described([*arguments, keywords] if keywords else arguments)
        note(radio, name, unix_s=began_s, took_s=took_s, arguments=given, **outcome)

    try:
        result = method(*arguments, **keywords)
    except Exception as error:
        log(error=f"{type(error).__name__}: {error}")
        raise
    finally:
        del method  # A traceback would keep its stream alive past its device, which crashes.
    log(result=_described(result))
    return result


def _described(value: Any) -> Any:
    """As JSON. A vendor's object is described by its fields, and its times are in nanoseconds."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "peak": _described(float(np.abs(value).max(initial=0)))}
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if hasattr(value, "items"):
        return {str(key): _described(item) for key, item in value.items()}
    if hasattr(value, "to_ticks"):
        return {"ns": value.to_ticks(1e9)}
    if hasattr(value, "__members__"):
        return value.name
    fields = {}
    for name in dir(value):
        with suppress(Exception):  # A binding may have no Python type for a field.
            if not name.startswith(("_", "this")) and not callable(field := getattr(value, name)):
                fields[name] = _described(field)
    return fields or (value.to_pp_string() if hasattr(value, "to_pp_string") else str(value))
