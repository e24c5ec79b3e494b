"""What went wrong, and the verdict that follows from it."""

from collections.abc import Iterable
from typing import Literal

import msgspec

Status = Literal["pass", "warn", "fail"]
Severity = Literal["warn", "fail"]
_FAILING_TIMES_LIMIT = 3.0
UNDERDETERMINED = "underdetermined"
# The codes that name something broken in the lab, as against its consequences and a calibration's doubts.
FAULTS = (
    "dead-transmitter", "dead-receiver", "swapped-cables", "clipping", "low-snr", "interference", "timing",
    "unlocked-reference", "phase-jump", "disconnected", "not-reciprocal", "unheard",
)  # fmt: skip


class Finding(msgspec.Struct, frozen=True):
    """One problem. `antennas` names those at fault; `message` gives the evidence and the remedy."""

    code: str
    severity: Severity
    antennas: tuple[str, ...]
    message: str


def verdict(findings: Iterable[Finding]) -> Status:
    """The worst severity, or `pass` when there is none."""
    severities = {finding.severity for finding in findings}
    return "fail" if "fail" in severities else "warn" if severities else "pass"


def severity_over(limit: float, worst: float) -> Severity:
    """For an error that is over its limit."""
    return "fail" if worst > _FAILING_TIMES_LIMIT * limit else "warn"
