"""Progress bars and status lines, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from testbed.core.run_config import RunConfig
from testbed.core.run_stats import RunStats
from testbed.core.words import counted, duration
from testbed.views.text import printable

_CONSOLE = Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False)


def tell(news: str) -> None:
    """Print a status line above any progress bar."""
    _CONSOLE.print(printable(news))


def _bar(unit: str) -> Progress:
    columns = (MofNCompleteColumn(), BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}"))
    return Progress(TextColumn(unit), *columns, console=_CONSOLE, redirect_stdout=False)


@contextmanager
def counting(unit: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield a function that takes the number of items done so far."""
    with _bar(unit) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)


class RoundProgress:
    """A progress bar for a run's rounds. A log file gets only its final state. `rounds` is 0 for an endless run."""

    def __init__(self, rounds: int) -> None:
        self._bar = _bar("round")
        self._task = self._bar.add_task("starting", total=rounds or None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def begin(self, run_config: RunConfig, *notes: str) -> None:
        schedule = run_config.schedule
        drivers = ", ".join(dict.fromkeys(settings.driver for settings in run_config.settings))
        heading = (
            f"{counted(len(run_config.antenna), 'antenna')} on {counted(len(run_config.settings), 'radio')} "
            f"({drivers}), {schedule.numerology.subcarriers} subcarriers, {schedule.scheme}: "
            f"{duration(schedule.air_time_s)} on the air every {duration(schedule.period_s)}"
        )
        for line in (heading, *notes):
            tell(line)
        self._bar.start()

    def update(self, run_stats: RunStats) -> None:
        state: list[str] = [run_stats.last_verdict or "waiting"]
        if run_stats.last_residual_db is not None:
            state.append(f"residual {run_stats.last_residual_db:.1f} dB")
        if run_stats.discarded:
            state.append(f"{run_stats.discarded} discarded")
        self._bar.update(self._task, completed=run_stats.seen - run_stats.absent, description=", ".join(state))
