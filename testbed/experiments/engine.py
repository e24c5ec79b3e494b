"""Runs independent tasks on this host's cores or on a Dask cluster, and keeps each result as it comes."""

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
    """With no `scheduler`, `jobs` processes of this host; by default, one for each core."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and self.scheduler is not None:
            raise InputError("--jobs counts this host's processes, and --scheduler uses none. Give one of the two.")

    def check(self) -> None:
        """Raises InputError for a cluster that cannot be used, so that a caller learns it before replacing anything."""
        if self.scheduler is not None:
            check_cluster(self.scheduler)

    def run(
        self,
        tasks: Sequence[Task],
        journal: Path,
        on_progress: Callable[[int], None] = lambda done: None,
        tell: Callable[[str], None] = lambda news: None,
    ) -> list[Result]:
        """The results in the order of `tasks`. Those that `journal` holds are not worked out again."""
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
