"""`testbed bench`. It measures and does not judge, since the targets depend on the machine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from testbed.core.errors import InputError, TestbedError, choose
from testbed.core.run_config import SMOOTHINGS
from testbed.experiments.bench import Row
from testbed.experiments.bench.loop import SLOT_S, loop_row
from testbed.experiments.bench.pipeline import pipeline_row
from testbed.experiments.bench.scale import scale_rows
from testbed.experiments.bench.solver import solver_rows
from testbed.experiments.bench.tracking import tracking_rows
from testbed.runtime.supervisor import Interrupted
from testbed.views.figures import show_figures, show_rows
from testbed.views.progress import tell


@dataclass(frozen=True)
class BenchReport:
    figures: dict[str, Any]
    status: str = "pass"

    def as_json(self) -> dict[str, Any]:
        return {"status": self.status, **self.figures}

    def show(self) -> None:
        show_rows(self.figures["rows"]) if "rows" in self.figures else show_figures(self.figures)


def _table(rows: Iterator[Row]) -> BenchReport:
    tell("Measuring. Leave the machine otherwise idle.")
    return BenchReport({"rows": list(rows)})


def solver(quick: bool) -> BenchReport:
    return _table(solver_rows(quick))


def scale(most_antennas: int) -> BenchReport:
    return _table(scale_rows(most_antennas))


def tracking(rounds: int) -> BenchReport:
    return _table(tracking_rows(rounds))


def pipeline(antennas: int, period_ms: float, rounds: int, smooth: str) -> BenchReport:
    smooth = choose("smoothing", smooth, SMOOTHINGS)
    if math.isnan(period_ms):
        raise InputError("--period-ms is not a number. Give one such as 2.5.")
    tell(f"Rendering captures, and then sending them for {rounds * period_ms / 1e3:.3g} s.")
    try:
        row = pipeline_row(antennas, period_ms / 1e3, rounds, smooth)
    except Interrupted:
        raise TestbedError("Interrupted before the end.") from None
    return BenchReport(row, "fail" if row["rounds_failed"] else "pass")


def loop(antennas: int, period_ms: float, rounds: int, smooth: str, dead_antenna: bool) -> BenchReport:
    smooth = choose("smoothing", smooth, SMOOTHINGS)
    if period_ms % (SLOT_S * 1e3) != 0:
        raise InputError(f"--period-ms is {period_ms:g}, which is no whole number of slots. Give one such as 5.")
    if dead_antenna and antennas < 4:
        raise InputError("A dead antenna would leave too few to calibrate. Give --antennas 4 or more.")
    tell(f"Rendering captures, and then playing them for {rounds * period_ms / 1e3:.3g} s.")
    row = loop_row(antennas, period_ms / 1e3, rounds, smooth, dead_antenna)
    return BenchReport(row, "fail" if row["calibration"] == "fail" else "pass")
