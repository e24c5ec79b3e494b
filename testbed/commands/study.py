"""What `sweep` and `reproduce` share: a folder whose work can be taken up again, and a progress bar."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from testbed.core.errors import InputError, TestbedError
from testbed.experiments.engine import Engine, Result, Task
from testbed.io.output import claimed
from testbed.views.progress import counting, tell

JOURNAL = "trials.jsonl"


@contextmanager
def study_folder(name: str, out: Path | None, resume: bool, force: bool) -> Iterator[Path]:
    if resume and (out is None or not (out / JOURNAL).is_file()):
        raise InputError(f"--resume needs the --out of an earlier run, which holds {JOURNAL}. Give it, or start anew.")
    if not (resume or force) and out is not None and (out / JOURNAL).is_file():
        raise InputError(f"{out} holds earlier work. Go on with it with --resume, or replace it with --force.")
    with claimed(out, name, force or resume) as folder:
        if not resume:
            (folder / JOURNAL).unlink(missing_ok=True)
        yield folder


def worked_out(tasks: Sequence[Task], engine: Engine, folder: Path) -> list[Result]:
    try:
        with counting("trial", len(tasks)) as advance:
            return engine.run(tasks, folder / JOURNAL, advance, tell)
    except KeyboardInterrupt:
        raise TestbedError(
            f"Interrupted. To go on, give the same command with --resume --out {shlex.quote(str(folder))}"
        ) from None
