"""Tasks for the engine's tests, apart from them so that a worker imports little."""

import os
import signal
import time
from pathlib import Path


def square(n):
    return {"square": n * n, "process": os.getpid()}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def divide(by):
    return {"quotient": 1 / by}


def hang(folder, n):
    Path(folder, f"{os.getpid()}.busy").touch()
    time.sleep(300)
