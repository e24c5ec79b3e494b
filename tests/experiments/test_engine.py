"""The engine keeps what is done, survives what dies, and leaves nothing behind."""

import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from testbed.core.errors import InputError, TestbedError
from testbed.experiments import cluster
from testbed.experiments.engine import Engine, Task
from testbed.experiments.task import Attempt
from tests.experiments import chores
from tests.experiments.cluster import cluster_in
from tests.support import ROOT, thorough, wait_until

SQUARES = [Task(chores.square, n=n) for n in range(6)]
HANGING = """
import signal, sys
# A shell's background jobs, as these tests may be, are born deaf to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
from pathlib import Path
from testbed.core.errors import TestbedError
from testbed.experiments.engine import Engine, Task
from testbed.commands.study import worked_out
from tests.experiments import chores
tasks = [Task(chores.square, n=3), *(Task(chores.hang, folder=sys.argv[1], n=n) for n in range(4))]
try:
    worked_out(tasks, Engine(2), Path(sys.argv[1]))
except TestbedError as error:
    print(error)
"""


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "trials.jsonl"


def squares(results):
    return [result["square"] for result in results]


def test_only_the_damaged_lines_of_a_journal_are_worked_out_again(journal):
    Engine(1).run(SQUARES, journal)
    lines = journal.read_bytes().splitlines(keepends=True)
    lines[1], lines[2], lines[5] = b"\0\xff{\n[1]\n", lines[2].replace(b'"square": 4', b'"square": 5'), lines[5][:-1]
    journal.write_bytes(b"".join(lines))
    progress, news = [], []
    assert squares(Engine(1).run(SQUARES, journal, progress.append, news.append)) == [0, 1, 4, 9, 16, 25]
    assert progress == [3, 4, 5, 6]
    assert "4 damaged lines" in news[0]
    Engine(1).run(SQUARES, journal, progress.append, news.append)
    assert news[2:] == ["6 of 6 trials are kept from before."]


def test_an_attempt_that_raises_or_kills_its_process_costs_only_itself_and_is_not_kept(journal):
    died, raised, *rest = Engine(2).run([Attempt(chores.die), Attempt(chores.divide, by=0), *SQUARES], journal)
    assert "process died" in died["error"]
    assert raised == {"error": "ZeroDivisionError: division by zero"}
    assert squares(rest) == [0, 1, 4, 9, 16, 25]
    assert os.getpid() not in {result["process"] for result in rest}
    assert len(journal.read_text().splitlines()) == 6


@pytest.mark.thorough
def test_a_task_that_kills_its_process_ends_the_study(journal):
    with pytest.raises(TestbedError, match="--resume"):
        Engine(2).run([Task(chores.die), *SQUARES], journal)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL, thorough(signal.SIGTERM)])
def test_no_process_outlives_a_study_and_nothing_done_is_lost(ending, tmp_path, journal):
    line, pipes = [sys.executable, "-c", HANGING, tmp_path], {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, cwd=ROOT, text=True, start_new_session=True, **pipes) as study:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.busy"))) == 2)
            children = psutil.Process(study.pid).children()
            (os.killpg if ending == signal.SIGINT else os.kill)(study.pid, ending)
            stdout, stderr = study.communicate(timeout=60)
        finally:
            study.kill()
    wait_until(lambda: all(map(is_gone, children)))
    assert "Traceback" not in stderr
    assert ("--resume" in stdout) == (ending == signal.SIGINT)
    assert '"square": 9' in journal.read_text()


def test_a_scheduler_that_cannot_be_used_is_bad_input(monkeypatch):
    for address in ("", "127.0.0.1", "http://127.0.0.1:1", "tcp://127.0.0.1:99999"):
        with pytest.raises(InputError, match="tcp://HOST:PORT"):
            Engine(scheduler=address).check()
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        engine = Engine(scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            engine.check()
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match="the extra `cluster`"):
            engine.check()


@pytest.mark.parametrize(
    ("release", "found"), [("def release(): return '0.0.1'", "has 0.0.1"), thorough("raise ImportError", "has none")]
)
def test_a_worker_of_another_release_is_refused_whenever_it_joins(release, found, tmp_path, journal):
    (other := tmp_path / "other" / "testbed" / "experiments").mkdir(parents=True)
    (other.parent / "__init__.py").touch()
    (other / "release.py").write_text(release)
    with cluster_in(tmp_path) as dask:

        def join(news):
            if news.startswith("Waiting for workers"):
                dask.worker("old", first_on_path=tmp_path / "other")

        with pytest.raises(InputError, match=f"just joined {found}"):
            Engine(scheduler=dask.address).run(SQUARES, journal, tell=join)
        with pytest.raises(InputError, match=f"the worker tcp://127.0.0.1:[0-9]+ {found}"):
            Engine(scheduler=dask.address).check()
    assert journal.read_text() == ""


@pytest.mark.thorough
def test_a_lost_scheduler_ends_the_study_and_keeps_what_was_done(tmp_path, journal):
    tasks = [*SQUARES, Task(chores.hang, folder=str(tmp_path), n=0)]
    with cluster_in(tmp_path) as dask:
        dask.worker("one"), dask.worker("two")
        with pytest.raises(TestbedError, match=r"is gone.*--resume"):
            Engine(scheduler=dask.address).run(tasks, journal, lambda done: done == 1 and dask.scheduler.kill())
    assert '"square"' in journal.read_text()


@pytest.mark.thorough
def test_an_attempt_that_kills_every_worker_that_it_reaches_costs_only_itself(tmp_path, journal, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    with cluster_in(tmp_path) as dask:
        dask.worker("one")
        (died,) = Engine(scheduler=dask.address).run([Attempt(chores.die)], journal)
    assert "Every worker that ran a trial died" in died["error"]
