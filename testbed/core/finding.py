"""Findings, the catalogue of their kinds, and the verdict that follows from them.

A kind is declared beside the check that raises it, or in `finding_kinds` if several packages use it. A test holds
`docs/findings.md` to the catalogue.
"""

from collections.abc import Iterable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class FindingKind:
    """An entry of the catalogue. Declaring one adds it, and calling it makes a `Finding`.

    Attributes:
        severities: Those that it can have, the usual one first.
        remedy: What to do about it, unless the check knows something more exact.
        category: `fault` if something in the lab is broken; `use` if it concerns when or where a calibration is used,
            and not how well it was made.
    """

    code: str
    severities: tuple[Severity, ...]
    remedy: str
    category: Literal["fault", "use"] | None = None

    def __post_init__(self) -> None:
        if CATALOGUE.setdefault(self.code, self) != self:
            raise ValueError(f"the finding {self.code} is declared twice")

    def __call__(
        self, evidence: str, antennas: Iterable[str] = (), severity: Severity | None = None, remedy: str | None = None
    ) -> Finding:
        if (severity := severity or self.severities[0]) not in self.severities:
            raise ValueError(f"the finding {self.code} cannot {severity}")
        message = f"{evidence} {self.remedy if remedy is None else remedy}"
        return Finding(self.code, severity, tuple(antennas), message.strip())


CATALOGUE: dict[str, FindingKind] = {}


def verdict(findings: Iterable[Finding]) -> Status:
    """The worst severity, or `pass` when there is none."""
    severities = {finding.severity for finding in findings}
    return "fail" if "fail" in severities else "warn" if severities else "pass"


def severity_over(limit: float, worst: float) -> Severity:
    """For an error that is over its limit."""
    return "fail" if worst > _FAILING_TIMES_LIMIT * limit else "warn"
