"""`testbed bench`. It measures and does not judge, since the targets depend on the machine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from testbed.live.crew import Interrupted
from testbed.model.errors import InputError, TestbedError, choose
from testbed.model.session import SMOOTHINGS
from testbed.studies.bench import Row
from testbed.studies.bench.pipeline import pipeline_row
from testbed.studies.bench.scale import scale_rows
from testbed.studies.bench.solver import solver_rows
from testbed.studies.bench.tracking import tracking_rows
from testbed.views.figures import show_figures, show_rows
from testbed.views.progress import tell


@dataclass(frozen=True)
class Measured:
    figures: dict[str, Any]
    status: str = "pass"

    def as_json(self) -> dict[str, Any]:
        return {"status": self.status, **self.figures}

    def show(self) -> None:
        show_rows(self.figures["rows"]) if "rows" in self.figures else show_figures(self.figures)


def _table(rows: Iterator[Row]) -> Measured:
    tell("Measuring. Leave the machine otherwise idle.")
    return Measured({"rows": list(rows)})


def solver(quick: bool) -> Measured:
    return _table(solver_rows(quick))


def scale(most_antennas: int) -> Measured:
    return _table(scale_rows(most_antennas))


def tracking(rounds: int) -> Measured:
    return _table(tracking_rows(rounds))


def pipeline(antennas: int, period_ms: float, rounds: int, smooth: str) -> Measured:
    smooth = choose("smoothing", smooth, SMOOTHINGS)
    if math.isnan(period_ms):
        raise InputError("--period-ms is not a number. Give one such as 2.5.")
    tell(f"Rendering captures, and then sending them for {rounds * period_ms / 1e3:.3g} s.")
    try:
        row = pipeline_row(antennas, period_ms / 1e3, rounds, smooth)
    except Interrupted:
        raise TestbedError("Interrupted before the end.") from None
    return Measured(row, "fail" if row["rounds_failed"] else "pass")
