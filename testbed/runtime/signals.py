"""Lets a command end in good order on Ctrl-C. The Python interface installs no signal handlers."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def endings() -> tuple[signal.Signals, ...]:
    """The signals that end a command. `nohup` leaves SIGHUP ignored, and it stays so."""
    is_protected = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return (signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * (not is_protected))


@contextmanager
def on_ending_signals(handle: Callable[[], None]) -> Iterator[None]:
    before = {number: signal.signal(number, lambda *_: handle()) for number in endings()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
