"""Shows a run's events with their times, on standard error and in a log file."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from testbed.core.errors import InputError
from testbed.views.progress import tell
from testbed.views.text import printable

_LEVELS = {logging.ERROR: "FAIL", logging.WARNING: "WARN"}


class _Lines(logging.Formatter):
    """One line for each event, which begins with the local time and its offset from UTC."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created).astimezone().isoformat(" ", "milliseconds")
        return f"{moment} {_LEVELS.get(record.levelno, 'INFO')} {printable(' '.join(record.getMessage().splitlines()))}"


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(self.format(record))


class _File(logging.FileHandler):
    """A full disk costs the log's lines, and neither the run nor a traceback."""

    def handleError(self, record: logging.LogRecord) -> None:
        pass

    def close(self) -> None:
        with suppress(OSError):
            super().close()


@contextmanager
def showing(events: logging.Logger, log: Path | None) -> Iterator[None]:
    handlers: list[logging.Handler] = [_AboveTheBar()]
    if log is not None:
        try:
            log.parent.mkdir(parents=True, exist_ok=True)
            handlers.append(_File(log, encoding="utf-8"))
        except OSError as error:
            raise InputError(f"Cannot write the log {log}: {error.strerror}. Give another file.") from error
    with ExitStack() as stack:
        stack.callback(events.setLevel, events.level)
        events.setLevel(logging.INFO)
        for handler in handlers:
            handler.setFormatter(_Lines())
            events.addHandler(stack.enter_context(closing(handler)))
            stack.callback(events.removeHandler, handler)
        yield
