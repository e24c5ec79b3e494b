"""Runs tasks on a dask.distributed cluster. If a worker dies, Dask gives its tasks to the others."""

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

from testbed.core.errors import InputError, TestbedError
from testbed.core.extras import require_extra
from testbed.core.words import counted
from testbed.experiments.release import release
from testbed.experiments.task import Task

_CONNECT_S, _POLL_S, _LOOK_S = 5.0, 0.02, 1.0
# Enough to keep a large cluster busy, and few enough to spare the scheduler's memory.
_MOST_SUBMITTED = 4096


def _dask() -> Any:
    require_extra("cluster", "--scheduler")
    import distributed

    # Dask would log a traceback for each failure that this module already reports in one sentence.
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    return distributed


def _checked(address: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        if parts.scheme in ("tcp", "tls") and parts.hostname and parts.port:
            return f"{parts.scheme}://{parts.netloc}"
    raise InputError(f"{address!r} is not a scheduler's address. Use tcp://HOST:PORT, as `dask scheduler` prints it.")


def _remote() -> Callable[..., tuple[str, str | None]]:
    """Return the function that workers run. It gives the worker's release, and the task's result if releases match.

    Dask serialises a nested function by value, so it runs even on a worker that lacks ota-testbed.
    """
    wanted = release()

    def trial(task: bytes | None = None) -> tuple[str, str | None]:
        try:
            from testbed.experiments.release import release
        except ImportError:
            return "none that can run an experiment", None
        return release(), pickle.loads(task).run() if task and release() == wanted else None

    return trial


def _check_release(worker: str, found: str) -> None:
    if found != release():
        raise InputError(
            f"This host has ota-testbed {release()}, and {worker} has {found}. "
            "Install the same on every worker, and start the workers again."
        )


@contextmanager
def _connected(address: str, tell: Callable[[str], None]) -> Iterator[Any]:
    address, dask = _checked(address), _dask()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except Exception as error:  # What Dask raises depends on what holds the port.
        raise InputError(
            f"No Dask scheduler answers at {address} ({str(error) or type(error).__name__}). "
            "Start one with `dask scheduler`, or check the address."
        ) from error
    with client:
        for warning in caught:
            if issubclass(warning.category, dask.versions.VersionMismatchWarning):
                tell(f"Dask: {warning.message}")
        try:
            for worker, answer in client.run(_remote(), on_error="ignore").items():
                _check_release(f"the worker {worker}", answer[0])
            yield client
        except OSError as error:
            raise TestbedError(f"The scheduler at {address} is gone. Start it again, and use --resume.") from error


def check_cluster(address: str) -> None:
    with _connected(address, lambda news: None):
        pass


def _workers(client: Any) -> str:
    """Return a status line about the cluster's workers. Raises ConnectionError if the scheduler is gone."""
    if client.status != "running":
        raise ConnectionError
    threads = client.nthreads()
    if not threads:
        return f"Waiting for workers. Start them with `dask worker {client.scheduler.address} --nthreads 1`."
    advice = " Each runs one trial at a time, so start one for each core." * (max(threads.values()) > 1)
    return f"The cluster has {counted(len(threads), 'worker')}.{advice}"


def on_cluster(tasks: Sequence[Task], address: str, tell: Callable[[str], None]) -> Generator[str, None, None]:
    """Run the tasks on the cluster at `address`, and yield each result as JSON in order of completion."""
    dask, remote, waiting = _dask(), _remote(), iter(tasks)
    with _connected(address, tell) as client:
        arrivals = dask.as_completed(loop=client.loop, with_results=True, raise_errors=False)
        running: dict[Any, Task] = {}
        told, look_s = "", 0.0
        while True:
            if time.monotonic() > look_s:
                if (news := _workers(client)) != told:
                    tell(told := news)
                look_s = time.monotonic() + _LOOK_S
            if len(running) <= _MOST_SUBMITTED // 2 and (batch := list(islice(waiting, _MOST_SUBMITTED // 2))):
                futures = client.map(remote, list(map(pickle.dumps, batch)), pure=False)
                running.update(zip(futures, batch, strict=True))
                arrivals.update(futures)
            if not running:
                return
            if not arrivals.has_ready():
                time.sleep(_POLL_S)
                continue
            future, answer = next(arrivals)
            task = running.pop(future)
            if isinstance(answer, BaseException):  # Cancelled, which Dask does when it loses the scheduler.
                raise ConnectionError from answer
            if not isinstance(answer[0], type):
                _check_release("a worker that has just joined", answer[0])
                yield answer[1]
            elif answer[0] is dask.KilledWorker:
                yield task.failed("Every worker that ran a trial died, perhaps out of memory. Continue with --resume.")
            else:
                yield task.failed(f"A worker failed with {answer[0].__name__}: {answer[1]}. See its log.")
