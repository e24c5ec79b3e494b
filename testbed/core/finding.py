"""Findings, the catalogue of their kinds, and the verdict that follows from them.

A kind is declared beside the check that raises it, or in `finding_kinds` if several packages use it.
 `tests/core/test_catalogue.py` compares the manual's tables with the catalogue.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import msgspec

Status = Literal["pass", "warn", "fail"]
Severity = Literal["warn", "fail"]
Category = Literal["fault", "use", "settling"]
FAILING_TIMES_LIMIT = 3.0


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
        severities: The severities that it can have, the default first.
        remedy: What to do about it. A check that knows more can give its own.
        category: `fault` if something in the lab is broken; `use` if it concerns when or where a calibration is used,
            and not how well it was made; `settling` if it is normal in the first rounds of a run.
    """

    code: str
    severities: tuple[Severity, ...]
    remedy: str
    category: Category | None = None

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
    """The worst severity among the findings, or `pass` if there are none."""
    severities = {finding.severity for finding in findings}
    return "fail" if "fail" in severities else "warn" if severities else "pass"


def severity_over(limit: float, worst: float) -> Severity:
    """The severity of an error that is over its limit: `fail` beyond three times the limit, else `warn`."""
    return "fail" if worst > FAILING_TIMES_LIMIT * limit else "warn"
