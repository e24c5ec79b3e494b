"""Makes a process of ours start and end sooner. It is never called in a user's own."""

import atexit
import gc


def collect_seldom() -> None:
    """Importing numba and scipy makes many objects and no garbage; walking them takes a third of a short command."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
