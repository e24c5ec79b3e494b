"""What `demo`, `run`, `replay` and `estimate` report."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration, tracking_of
from testbed.core.finding import Finding, Status, verdict
from testbed.simulation.truth import mean_phase_error_deg, phase_errors_deg
from testbed.tracking.period import basis_of, period_findings
from testbed.views import terminal


@dataclass(frozen=True)
class Summary:
    """`calibration` is the last one; `run_findings` concern the run; `truth` is [antenna, subcarrier]."""

    calibration: Calibration | None
    rounds: int
    run_findings: list[Finding] = field(default_factory=list)
    truth: Complex | None = None
    output: Path | None = None
    plot: Path | None = None
    counts: dict[str, int] = field(default_factory=dict)
    smoothing: dict[str, float] | None = None
    channel_asymmetry_db: float | None = None
    error: str | None = None

    @property
    def findings(self) -> list[Finding]:
        if (calibration := self.calibration) is None:
            return list(self.run_findings)
        tracking = tracking_of(calibration)
        of_period = () if tracking is None else period_findings(tracking, calibration.antenna)
        return [*calibration.findings, *of_period, *self.run_findings]

    @property
    def status(self) -> Status:
        return verdict(self.findings)

    def as_json(self) -> dict[str, Any]:
        calibration = self.calibration
        document: dict[str, Any] = {
            "status": self.status,
            "rounds": self.rounds,
            **self.counts,
            "estimator": calibration and calibration.estimator,
            "residual_db": calibration and calibration.residual_db,
            "held_out_db": calibration and calibration.held_out_db,
            "frequency_offset_hz": calibration.frequency_offset_hz if calibration else 0.0,
            "delay_ns": calibration and np.ma.masked_invalid(calibration.delay_ns).tolist(),
            "findings": msgspec.to_builtins(self.findings),
            "output": self.output and str(self.output),
        }
        if calibration is not None and calibration.user:
            document["coupling_m"] = calibration.coupling_m
        if calibration is not None and (tracking := tracking_of(calibration)) is not None and tracking.rounds:
            period_s = tracking.period_s(tracking.limit_deg)
            document["needed"] = {
                "phase_error_deg": tracking.limit_deg,
                "period_s": period_s,
                "from": basis_of(tracking, period_s),
            }
        if self.smoothing is not None:
            document["smoothing"] = self.smoothing
        if calibration is not None and self.truth is not None:
            document["truth"] = {"phase_error_deg": mean_phase_error_deg(calibration, self.truth)}
        if self.channel_asymmetry_db is not None:
            document["channel_asymmetry_db"] = self.channel_asymmetry_db
        if self.error is not None:
            document["error"] = self.error
        return document

    def show(self) -> None:
        if (calibration := self.calibration) is not None:
            true_deg = None if self.truth is None else phase_errors_deg(calibration, self.truth)
            terminal.show_antennas(calibration, true_deg)
        terminal.show_findings(self.findings)
        terminal.show_verdict(document := self.as_json())
        if "needed" in document:
            terminal.show_period(document["needed"])
        if self.smoothing is not None:
            terminal.say(
                "With --smooth auto, the expected phase error would fall from {phase_error_deg:.2g} to "
                "{with_auto_deg:.2g} degrees.".format(**self.smoothing)
            )
        terminal.show_files({"Output": self.output, "Plot": self.plot})
