"""Runs tasks in child processes on this host. The children exit with the parent, even if it is killed."""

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


def _end_with(parent_pipe: Connection) -> None:
    """Make this child process exit when the parent's end of the pipe closes."""

    def watch() -> None:
        parent_pipe.poll(None)
        os._exit(0)

    collect_seldom()
    threading.Thread(target=watch, daemon=True).start()


def _submit(pool: ProcessPoolExecutor, task: Task) -> Future[str]:
    """Submit a task with SIGINT blocked. A child started here inherits the mask, so only the parent sees Ctrl-C."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return pool.submit(task.run)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def on_cores(tasks: Sequence[Task], jobs: int) -> Generator[str, None, None]:
    """Run the tasks in `jobs` processes, and yield each result as JSON in order of completion.

    Each process has its own pool, so a process that dies loses only the task that it was running.
    """
    context, waiting = get_context("spawn"), list(reversed(tasks))
    parent_pipe, held = context.Pipe(duplex=False)
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[str], tuple[ProcessPoolExecutor, Task]] = {}
    with parent_pipe, ExitStack() as pools, held:
        while waiting or running:
            while waiting and len(running) < jobs:
                if not idle:
                    idle.append(pools.enter_context(ProcessPoolExecutor(1, context, _end_with, (parent_pipe,))))
                pool, task = idle.pop(), waiting.pop()
                try:
                    running[_submit(pool, task)] = pool, task
                except BrokenProcessPool:  # The process died between two tasks.
                    waiting.append(task)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                pool, task = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    pool.shutdown()
                    yield task.failed("A process died, perhaps out of memory. Continue with --resume and fewer --jobs.")
                else:
                    idle.append(pool)
                    yield future.result()
