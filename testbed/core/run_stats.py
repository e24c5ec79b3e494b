"""Counts the outcomes of a run's rounds, and gives the findings of the run as a whole."""

from collections import Counter
from dataclasses import dataclass, field

from msgspec.structs import replace

from testbed.core.finding import Finding, FindingKind, Status
from testbed.core.finding_kinds import PHASE_JUMP, UNLOCKED_REFERENCE, category_of
from testbed.core.round_fault import (
    DAMAGED,
    NOT_RECORDED,
    REFERENCE_UNLOCKED,
    SKIPPED,
    WORKER_RESTARTED,
    RoundFault,
    with_counts,
)
from testbed.core.words import counted

ROUNDS_DISCARDED = FindingKind(
    "rounds-discarded",
    ("warn",),
    "Late rounds call for a longer lead_s; overflows and gaps for a lower rate or a lighter load.",
)
ROUNDS_FAILED = FindingKind("rounds-failed", ("warn",), "See the recording's results.")
NO_ROUNDS = FindingKind("no-rounds", ("fail",), "Check the run's other findings for the cause.")


@dataclass
class _FaultHistory:
    """The history of one kind of fault: its newest finding and round, its count of rounds, and all its antennas."""

    finding: Finding
    round: int = 0
    rounds: int = 0
    antennas: dict[str, None] = field(default_factory=dict)


@dataclass
class RunStats:
    """The running totals of a run.

    Attributes:
        seen: Rounds that were scheduled and whose outcome is known.
        used: Those that gave a calibration.
        failed: Those whose calibration failed.
        gathering: Complete rounds that came before a scheme that spans several rounds had reached every antenna.
        skipped: Rounds that a newer one overtook at the worker.
    """

    seen: int = 0
    used: int = 0
    failed: int = 0
    gathering: int = 0
    skipped: int = 0
    faults: Counter[RoundFault] = field(default_factory=Counter)
    last_verdict: Status | None = None
    last_residual_db: float | None = None
    last_findings: tuple[Finding, ...] = ()
    _settled: bool = False
    _history: dict[str, _FaultHistory] = field(default_factory=dict)
    _new: set[tuple[str, str]] = field(default_factory=set)

    @property
    def discarded(self) -> int:
        return self.seen - self.used - self.gathering - self.skipped

    def add(
        self,
        index: int,
        faults: tuple[RoundFault, ...],
        verdict: Status | None,
        residual_db: float | None,
        findings: tuple[Finding, ...] = (),
    ) -> None:
        if index > self.seen:
            self.faults[NOT_RECORDED] += index - self.seen
        self.seen = max(self.seen, index + 1)
        self.skipped += SKIPPED in faults
        self.faults.update(fault for fault in faults if fault != SKIPPED)
        self.gathering += verdict is None and not faults
        if verdict is not None:
            self.used += 1
            # A coupling matrix takes some rounds to determine. Those rounds do not count as failed.
            self._settled |= all(category_of(finding) != "settling" for finding in findings)
            self.failed += verdict == "fail" and self._settled
            self.last_verdict, self.last_residual_db = verdict, residual_db
            self.last_findings = findings
            self._note_faults(index, [finding for finding in findings if category_of(finding) == "fault"])

    def _note_faults(self, index: int, faults: list[Finding]) -> None:
        # A fault that begins during a round spoils only part of it, and may be misdiagnosed. So a diagnosis that
        # lasts one round and is then replaced by another is dropped.
        now = {(finding.code, name) for finding in faults for name in finding.antennas}
        new = {
            (code, name) for code, name in now if code not in self._history or name not in self._history[code].antennas
        }
        before, self._new = self._new, new
        if new or any(code == PHASE_JUMP.code for code, _ in before):
            for code, name in before - now:
                if code != PHASE_JUMP.code:
                    del self._history[code].antennas[name]
            self._history = {code: one for code, one in self._history.items() if one.antennas}
        for finding in faults:
            history = self._history.setdefault(finding.code, _FaultHistory(finding))
            history.finding, history.round, history.rounds = finding, index, history.rounds + 1
            history.antennas.update(dict.fromkeys(finding.antennas))

    def findings(self) -> list[Finding]:
        """The findings of the run. They include transient faults, which the last calibration no longer shows."""
        lasting = {(finding.code, name) for finding in self.last_findings for name in finding.antennas}
        rounds = counted(self.used, "round")
        found = [
            replace(
                one.finding,
                severity="warn",
                antennas=gone,
                message=f"In {one.rounds} of {rounds}, last in round {one.round}: {one.finding.message}",
            )
            for code, one in self._history.items()
            if (gone := tuple(name for name in one.antennas if (code, name) not in lasting))
        ]
        if radios := [str(fault.source) for fault in self.faults if fault.cause == REFERENCE_UNLOCKED]:
            found.append(UNLOCKED_REFERENCE(f"The sensor of {', '.join(radios)} lost the reference."))
        if self.discarded:
            found.append(self._discarded_finding())
        if not self.used and self.gathering:
            remedy = "Run more rounds than antennas with pairs, and more than rounds_ahead with round-trip."
            found.append(NO_ROUNDS("The run ended before its scheme had reached every antenna.", remedy=remedy))
        elif not self.used:
            found.append(NO_ROUNDS("No round was completed, so there is no calibration."))
        elif self.failed and self.last_verdict != "fail":
            found.append(ROUNDS_FAILED(f"{self.failed} of {rounds} failed their checks."))
        return found

    def _discarded_finding(self) -> Finding:
        advice = []
        if any(fault.cause == DAMAGED for fault in self.faults):
            advice.append("The other rounds are whole. Restore the damaged files from a copy.")
        if any(fault.cause != DAMAGED and fault != WORKER_RESTARTED for fault in self.faults):
            advice.append(ROUNDS_DISCARDED.remedy)
        if self.faults[NOT_RECORDED]:
            advice.append("Rounds that were not recorded were still published, so a replay differs after the first.")
        were = "was" if self.seen == 1 else "were"
        evidence = f"{self.discarded} of {counted(self.seen, 'round')} {were} discarded: {with_counts(self.faults)}."
        return ROUNDS_DISCARDED(evidence, remedy=" ".join(advice))
