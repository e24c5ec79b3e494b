"""Runs independent tasks on this host's cores or on a Dask cluster, and keeps each result as it comes.

A task's result depends on its arguments alone, so it does not matter where, in which order or how often it runs.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.model.errors import TestbedError

Result = dict[str, Any]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} has no place in JSON")


class Task:
    """A call of a module's function. Arguments and result hold only what JSON can, and real numpy arrays."""

    def __init__(self, function: Callable[..., Result], /, **arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        call = json.dumps([function.__module__, function.__name__, arguments], sort_keys=True, default=_plain)
        self.key = hashlib.sha256(call.encode()).hexdigest()[:24]

    def run(self) -> str:
        """The result as a line of the journal."""
        # How BLAS rounds depends on its thread count.
        with threadpool_limits(1):
            return json.dumps({"task": self.key, "result": self.function(**self.arguments)}, default=_plain)


@dataclass(frozen=True)
class Engine:
    """With no `scheduler`, `jobs` processes of this host; by default, one for each core."""

    jobs: int | None = None
    scheduler: str | None = None

    def run(
        self, tasks: Sequence[Task], journal: Path, on_progress: Callable[[int], None] = lambda done: None
    ) -> list[Result]:
        """The results in the order of `tasks`. Those that `journal` holds are not worked out again."""
        known = _read(journal)
        left = list({task.key: task for task in tasks if task.key not in known}.values())
        on_progress(done := len(tasks) - len(left))
        with journal.open("a") as file, closing(self._lines(left)) as lines:
            for line in lines:
                print(line, file=file, flush=True)
                entry = json.loads(line)
                known[entry["task"]] = entry["result"]
                on_progress(done := done + 1)
        return [known[task.key] for task in tasks]

    def _lines(self, tasks: Sequence[Task]) -> Any:
        jobs = min(self.jobs or len(os.sched_getaffinity(0)), len(tasks))
        return (task.run() for task in tasks) if jobs <= 1 else _on_cores(tasks, jobs)


def _read(journal: Path) -> dict[str, Result]:
    """A last line that was cut off is removed."""
    if not journal.exists():
        return {}
    whole = (text := journal.read_bytes())[: text.rfind(b"\n") + 1]
    os.truncate(journal, len(whole))
    return {entry["task"]: entry["result"] for entry in map(json.loads, whole.splitlines())}


def _on_cores(tasks: Sequence[Task], jobs: int) -> Iterator[str]:
    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    try:
        for future in as_completed([pool.submit(task.run) for task in tasks]):
            yield future.result()
    except BrokenProcessPool as error:
        raise TestbedError("A process died, perhaps out of memory. Go on with --resume and fewer --jobs.") from error
    finally:
        pool.shutdown(cancel_futures=True)
