"""A run in the background, as real processes."""

from contextlib import contextmanager

import psutil

from tests.support import entries, started, wait_until


@contextmanager
def endless_run(lab_path, *arguments, rounds_first=5, prefix=()):
    """A run under way, its children by role, and its folder. Afterwards no child may be left."""
    out = lab_path.parent / "out"
    with started("run", lab_path, "--rounds", 0, "--out", out, "--json", *arguments, prefix=prefix) as run:
        wait_until(lambda: len(psutil.Process(run.pid).children()) == 3)
        wait_until(lambda: len(entries(out)) >= rounds_first)
        children = psutil.Process(run.pid).children()
        wait_until(lambda: all("testbed.runtime" in " ".join(child.cmdline()) for child in children))
        yield run, {child.cmdline()[4].rpartition(".")[2]: child for child in children}, out
        wait_until(lambda: not any(map(is_alive, children)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
