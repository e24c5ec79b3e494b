"""A real Dask scheduler and its workers, each a process that listens on loopback alone."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import psutil

from tests.support import ROOT, wait_until

# Even with no dashboard, each serves HTTP, and the scheduler by default on every interface.
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def listening(process):
    return {one.laddr.ip for one in psutil.Process(process.pid).net_connections() if one.status == "LISTEN"}


class Cluster:
    def __init__(self, folder, processes):
        self._folder, self._processes = folder, processes
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", 0, "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def worker(self, name, first_on_path=None):
        options = ["--name", name, "--no-nanny", "--nthreads", 1, "--local-directory", self._folder]
        return self._start("worker", self.address, *options, first_on_path=first_on_path)

    def _start(self, *arguments, first_on_path=None):
        path = os.pathsep.join(map(str, filter(None, [first_on_path, ROOT, ROOT / "drivers"])))
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *map(str, arguments), *_LOOPBACK],
            cwd=self._folder,
            env=os.environ | {"PYTHONPATH": path, "DASK_TEMPORARY_DIRECTORY": str(self._folder)},
            stderr=subprocess.DEVNULL,
        )
        self._processes.enter_context(process)
        self._processes.callback(process.kill)
        return process


@contextmanager
def cluster_in(folder):
    with ExitStack() as processes:
        yield Cluster(folder, processes)
