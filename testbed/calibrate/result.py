"""What every calibrator returns, and the one function that makes a `Calibration` of it."""

from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct

from testbed.core.arrays import Complex, Real, decibels
from testbed.core.calibration import Calibration
from testbed.core.finding import Finding
from testbed.core.run_config import RunConfig
from testbed.core.solution import Solution


class Provenance(Struct, frozen=True, kw_only=True):
    """What a calibration is of, and how it was made. The fields are those of `Calibration`."""

    frequency_hz: Real
    antenna: tuple[str, ...]
    radio: tuple[str, ...] | None
    estimator: str
    smooth: str
    carrier_hz: float | None
    epoch_unix_s: float | None = None
    settings: tuple[dict[str, Any], ...] = ()
    user: tuple[str, ...] = ()

    @classmethod
    def of_run(cls, run_config: RunConfig, restarts: tuple[int | None, ...]) -> Self:
        """`restarts` [radio] counts how often each has been reopened, and is None for one that is offline."""
        schedule, method = run_config.schedule, run_config.method
        array_radio = schedule.antenna_radio[: schedule.antennas]
        settings = [
            msgspec.json.decode(msgspec.json.encode(settings)) | {"restarts": count}
            for settings, count in zip(run_config.settings, restarts, strict=True)
        ]
        return cls(
            frequency_hz=schedule.numerology.frequency_hz,
            antenna=run_config.antenna[: schedule.antennas],
            radio=tuple(run_config.settings[radio].name for radio in array_radio),
            estimator=method.estimator,
            # The user-assisted estimators have their own model of the band.
            smooth="none" if schedule.users else method.smooth,
            carrier_hz=run_config.settings[0].carrier_hz,
            epoch_unix_s=run_config.epoch_unix_s,
            settings=tuple(settings[: array_radio[-1] + 1]),
            user=run_config.antenna[schedule.antennas :],
        )


class Result(Struct, frozen=True, kw_only=True):
    """The coefficients that a calibrator found, and how good they are. The fields are those of `Calibration`."""

    coefficient: Complex
    std: Real
    reference: int
    findings: tuple[Finding, ...]
    rounds: int
    residual_db: float | None
    held_out_db: float | None
    time_s: float | None
    frequency_offset_hz: float = 0.0
    matrix: Complex | None = None
    coupling_m: float = 0.0
    user_coefficient: Complex | None = None

    @classmethod
    def of_solution(cls, solution: Solution, **fields: Any) -> Self:
        """With the solution's reference and residuals. If no link was heard, the residual is that of all links."""
        residual = solution.residual[solution.heard]
        residual = residual if len(residual) else solution.fit_residual[solution.fit_residual > 0]
        return cls(
            reference=solution.reference,
            residual_db=decibels(np.add.reduce(residual) / len(residual)) if len(residual) else None,
            held_out_db=None if solution.held_out is None else decibels(solution.held_out),
            **fields,
        )


def build_calibration(provenance: Provenance, result: Result) -> Calibration:
    return Calibration(**msgspec.structs.asdict(provenance), **msgspec.structs.asdict(result))
