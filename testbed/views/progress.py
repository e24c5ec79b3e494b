"""Progress, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from testbed.core.run_config import RunConfig
from testbed.core.run_stats import RunStats
from testbed.views.text import printable

_CONSOLE = Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False)


def tell(news: str) -> None:
    """A line above any bar."""
    _CONSOLE.print(printable(news))


def _bar(unit: str) -> Progress:
    columns = (MofNCompleteColumn(), BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}"))
    return Progress(TextColumn(unit), *columns, console=_CONSOLE, redirect_stdout=False)


@contextmanager
def counting(unit: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that is told how many are done."""
    with _bar(unit) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)


class RoundProgress:
    """A bar on a terminal; in a log, only its last state. `rounds` of 0 means no end is known."""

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
            f"{len(run_config.antenna)} antennas on {len(run_config.settings)} radios ({drivers}), "
            f"{schedule.numerology.subcarriers} subcarriers, {schedule.scheme}: "
            f"{schedule.air_time_s * 1e6:.1f} us on the air every "
            f"{schedule.period_s * 1e3:.4g} ms"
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
        self._bar.update(self._task, completed=run_stats.seen, description=", ".join(state))
