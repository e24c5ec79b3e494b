"""What became of a run's rounds."""

from collections import Counter
from dataclasses import dataclass, field

from testbed.model.finding import Finding, Status

# The faults of a round that a newer one overtook at the worker, and of one that the recorder had no room for.
SKIPPED, NOT_RECORDED = "skipped", "not recorded in time"


def counted(faults: Counter[str]) -> str:
    """Each cause with its count, the commonest first."""
    return ", ".join(f"{cause} ({count})" for cause, count in faults.most_common())


@dataclass
class Tally:
    """`seen` rounds were scheduled and settled. `used` of them gave a calibration, and `failed` of those failed.

    `gathering` rounds were whole, but came before a scheme that spans several rounds had reached every antenna.
    """

    seen: int = 0
    used: int = 0
    failed: int = 0
    gathering: int = 0
    skipped: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    last_verdict: Status | None = None
    last_residual_db: float | None = None

    @property
    def discarded(self) -> int:
        return self.seen - self.used - self.gathering - self.skipped

    def add(self, index: int, faults: tuple[str, ...], verdict: Status | None, residual_db: float | None) -> None:
        if index > self.seen:
            self.faults[NOT_RECORDED] += index - self.seen
        self.seen = max(self.seen, index + 1)
        self.skipped += SKIPPED in faults
        self.faults.update(fault for fault in faults if fault != SKIPPED)
        self.gathering += verdict is None and not faults
        if verdict is not None:
            self.used += 1
            self.failed += verdict == "fail"
            self.last_verdict, self.last_residual_db = verdict, residual_db

    def findings(self) -> list[Finding]:
        found = []
        if self.discarded:
            message = (
                f"{self.discarded} of {self.seen} rounds were discarded: {counted(self.faults)}. "
                "Late rounds call for a longer lead_s; overflows and gaps for a lower rate or a lighter load."
            )
            if self.faults[NOT_RECORDED]:
                message += " Rounds that were not recorded were still published, so a replay differs after the first."
            found.append(Finding("rounds-discarded", "warn", (), message))
        if not self.used:
            message = "No round was completed, so there is no calibration."
            if self.gathering:
                message = "The run ended before its pairs had reached every antenna. Run more rounds than antennas."
            found.append(Finding("no-rounds", "fail", (), message))
        elif self.failed and self.last_verdict != "fail":
            message = f"{self.failed} of {self.used} rounds failed their checks. See the recording's results."
            found.append(Finding("rounds-failed", "warn", (), message))
        return found
