"""A piece of a study. Its result depends on its arguments alone, so it does not matter where or how often it runs."""

import hashlib
import json
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.core.errors import TestbedError

Result = dict[str, Any]

# How BLAS rounds depends on its thread count, which a Dask worker's threads share.
_ONE_AT_A_TIME = threading.Lock()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} has no place in JSON")


class Task:
    """A call of a module's function. Arguments and result hold only what JSON can, and real numpy arrays."""

    def __init__(self, function: Callable[..., Result], /, **arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        # Released journals know this package as `studies`, and an interrupted study must find its results again.
        module = function.__module__.replace(".experiments.", ".studies.")
        call = json.dumps([module, function.__name__, arguments], sort_keys=True, default=_plain)
        self.key = hashlib.sha256(call.encode()).hexdigest()[:24]

    def run(self) -> str:
        """As JSON, so that a fresh result has the same types as one from the journal."""
        with _ONE_AT_A_TIME, threadpool_limits(1):
            return json.dumps({"task": self.key, "result": self.function(**self.arguments)}, default=_plain)

    def failed(self, reason: str) -> str:
        """Takes the place of `run` for a task that could not finish."""
        raise TestbedError(reason)


class Attempt(Task):
    """A task whose failure does not end the study. Its result is then `{"error": reason}`, and is not kept."""

    def run(self) -> str:
        try:
            return super().run()
        except Exception as error:
            return self.failed(str(error) if isinstance(error, TestbedError) else f"{type(error).__name__}: {error}")

    def failed(self, reason: str) -> str:
        return json.dumps({"task": self.key, "error": reason})
