"""Wall-clock timers for the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

# A stage to time: its name, then the class or module and the name of the function that is wrapped with a timer.
Stage = tuple[str, Any, str]


def milliseconds(work: Callable[[], object]) -> float:
    started_s = time.perf_counter()
    work()
    return (time.perf_counter() - started_s) * 1e3


def read_ms(arrays: Sequence[NDArray[Any]]) -> float:
    """Return the time to read the arrays once, which is a lower bound for any processing of them."""
    return milliseconds(lambda: [array.view(np.uint32).max() for array in arrays])


def stage_ms(stages: Sequence[Stage], work: Callable[[], object], repeats: int) -> dict[str, float]:
    """Return the median time that `work` spends in each stage, not counting nested stages, and in "the rest"."""
    spent: dict[str, float] = defaultdict(float)

    def timing(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keys: Any) -> Any:
            inner_ms, started_s = sum(spent.values()), time.perf_counter()
            result = function(*arguments, **keys)
            spent[name] += (time.perf_counter() - started_s) * 1e3 - (sum(spent.values()) - inner_ms)
            return result

        return timed

    runs = []
    with ExitStack() as stack:
        for name, owner, attribute in stages:
            stack.enter_context(patch.object(owner, attribute, timing(name, getattr(owner, attribute))))
        for _ in range(repeats):
            spent.clear()
            total_ms = milliseconds(work)
            runs.append([*(spent[name] for name, _, _ in stages), total_ms - sum(spent.values())])
    names = [*(name for name, _, _ in stages), "the rest"]
    return {name: float(ms) for name, ms in zip(names, np.median(runs, axis=0), strict=True) if ms}
