"""Tasks on this host's cores, in processes that end with this one however it ends."""

import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from multiprocessing import get_context
from multiprocessing.connection import Connection

from testbed.core.startup import collect_seldom
from testbed.experiments.task import Task


def _end_with(lifeline: Connection) -> None:
    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    collect_seldom()
    threading.Thread(target=watch, daemon=True).start()


def _submit(pool: ProcessPoolExecutor, task: Task) -> Future[str]:
    """A process started here inherits the mask, and so leaves Ctrl-C to this one from its first moment."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return pool.submit(task.run)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def on_cores(tasks: Sequence[Task], jobs: int) -> Generator[str, None, None]:
    """Each process has a pool to itself, so that its death costs only the task that it had."""
    context, waiting = get_context("spawn"), list(reversed(tasks))
    lifeline, held = context.Pipe(duplex=False)
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[str], tuple[ProcessPoolExecutor, Task]] = {}
    with lifeline, ExitStack() as pools, held:
        while waiting or running:
            while waiting and len(running) < jobs:
                if not idle:
                    idle.append(pools.enter_context(ProcessPoolExecutor(1, context, _end_with, (lifeline,))))
                pool, task = idle.pop(), waiting.pop()
                try:
                    running[_submit(pool, task)] = pool, task
                except BrokenProcessPool:  # It died between two tasks.
                    waiting.append(task)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                pool, task = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    pool.shutdown()
                    yield task.failed("A process died, perhaps out of memory. Go on with --resume and fewer --jobs.")
                else:
                    idle.append(pool)
                    yield future.result()
