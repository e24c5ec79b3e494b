"""`testbed demo`: a run of the `sim` template, and then beams through a live array of the same lab."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.beams.precoders import DEFAULT_PRECODER, DEFAULT_SNR_DB
from testbed.commands.apply import Steering
from testbed.commands.run import run
from testbed.commands.summary import Summary
from testbed.commands.verify import Verified, verify
from testbed.config.lab_file import parse_lab, template
from testbed.core.finding import Status, verdict
from testbed.io import output

_TRIALS = 2


@dataclass(frozen=True)
class Demo:
    summary: Summary
    verified: Verified

    @property
    def status(self) -> Status:
        return verdict([*self.summary.findings, *self.verified.verification.figures.findings])

    def as_json(self) -> dict[str, Any]:
        return self.summary.as_json() | {"status": self.status, "verify": self.verified.as_json()}

    def show(self) -> None:
        self.summary.show()
        self.verified.show()


def demo(out: Path | None, force: bool) -> Demo | Summary:
    lab_file = parse_lab(template("sim"), Path("demo.yaml"))
    summary = run(lab_file, None, out, None, force)
    # Ctrl-C ends a run early, and then the demo too.
    if summary.output is None or summary.rounds < lab_file.lab.rounds or summary.status == "fail":
        return summary
    steering = Steering(DEFAULT_PRECODER, DEFAULT_SNR_DB)
    return Demo(
        summary,
        verify(lab_file, None, steering, _TRIALS, output.next_verification(summary.output / output.CALIBRATION), False),
    )
