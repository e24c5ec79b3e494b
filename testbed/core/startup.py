"""Shortens the start and exit of this package's own processes. It is never called in a user's process."""

import atexit
import gc


def collect_seldom() -> None:
    """Make the garbage collector run rarely, and skip it at exit.

    Importing numba and scipy creates many objects and no garbage. Scanning them takes a third of a short command.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
