"""An experiment's unit of work. Its result depends only on its arguments, so it can run anywhere, or run again."""

import hashlib
import json
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.core.errors import TestbedError

Result = dict[str, Any]

# BLAS's rounding depends on its thread count, a setting that all threads of a Dask worker share.
_ONE_AT_A_TIME = threading.Lock()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")


class Task:
    """A call to a module-level function. Its arguments and result may hold only JSON types and real numpy arrays."""

    def __init__(self, function: Callable[..., Result], /, **arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        # Existing journals hash this package's former name, `studies`. Keep it so that they can still be resumed.
        module = function.__module__.replace(".experiments.", ".studies.")
        call = json.dumps([module, function.__name__, arguments], sort_keys=True, default=_plain)
        self.key = hashlib.sha256(call.encode()).hexdigest()[:24]

    def run(self) -> str:
        """Call the function and return JSON, so that a fresh result has the same types as one read from the journal."""
        with _ONE_AT_A_TIME, threadpool_limits(1):
            return json.dumps({"task": self.key, "result": self.function(**self.arguments)}, default=_plain)

    def failed(self, reason: str) -> str:
        """Handle a task that could not finish, such as one whose process died. By default this ends the experiment."""
        raise TestbedError(reason)


class Attempt(Task):
    """A task whose failure does not end the experiment. Its result is then `{"error": reason}`, and is not saved."""

    def run(self) -> str:
        try:
            return super().run()
        except Exception as error:
            return self.failed(str(error) if isinstance(error, TestbedError) else f"{type(error).__name__}: {error}")

    def failed(self, reason: str) -> str:
        return json.dumps({"task": self.key, "error": reason})
