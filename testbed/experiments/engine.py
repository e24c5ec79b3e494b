"""Runs independent tasks on this host's cores or on a Dask cluster, and saves each result as it arrives."""

import json
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from testbed.core.errors import InputError
from testbed.experiments.cluster import check_cluster, on_cluster
from testbed.experiments.cores import on_cores
from testbed.experiments.journal import line_of, read
from testbed.experiments.task import Result, Task

__all__ = ["Engine", "Result", "Task"]


@dataclass(frozen=True)
class Engine:
    """Runs tasks on the Dask cluster at `scheduler`, or else in `jobs` local processes, by default one per core."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and self.scheduler is not None:
            raise InputError("--jobs runs trials on this host, and --scheduler on a cluster. Give only one of them.")

    def check(self) -> None:
        """Raise InputError if the cluster cannot be used. Call this before overwriting any output."""
        if self.scheduler is not None:
            check_cluster(self.scheduler)

    def run(
        self,
        tasks: Sequence[Task],
        journal: Path,
        on_progress: Callable[[int], None] = lambda done: None,
        tell: Callable[[str], None] = lambda news: None,
    ) -> list[Result]:
        """Return the results in the order of `tasks`. A task whose result is already in `journal` is not run again."""
        known = read(journal, tell)
        left = list({task.key: task for task in tasks if task.key not in known}.values())
        on_progress(done := len(tasks) - len(left))
        if known:
            tell(f"{done} of {len(tasks)} trials are kept from before.")
        with journal.open("ab") as file, closing(self._lines(left, tell)) as lines:
            for entry in map(json.loads, lines):
                if "result" in entry:
                    file.write(line_of(entry["task"], entry["result"]))
                    file.flush()
                known[entry["task"]] = entry["result"] if "result" in entry else {"error": entry["error"]}
                on_progress(done := done + 1)
        return [known[task.key] for task in tasks]

    def _lines(self, tasks: Sequence[Task], tell: Callable[[str], None]) -> Generator[str, None, None]:
        if self.scheduler is not None and tasks:
            return on_cluster(tasks, self.scheduler, tell)
        jobs = min(self.jobs or len(os.sched_getaffinity(0)), len(tasks))
        return (task.run() for task in tasks) if jobs <= 1 else on_cores(tasks, jobs)
