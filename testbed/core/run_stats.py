"""Counts the outcomes of a run's rounds, and gives the findings of the run as a whole."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from testbed.core.finding import Finding, FindingKind, Status
from testbed.core.finding_kinds import CHAIN_STEP, PHASE_JUMP, UNLOCKED_REFERENCE, category_of
from testbed.core.round_fault import (
    DAMAGED,
    HELD_OUT,
    NOT_RECORDED,
    PRUNED,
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
_MOST_DOUBTFUL_ROUNDS = 3
_STEPS = {PHASE_JUMP.code, CHAIN_STEP.code}


class _FaultHistory(NamedTuple):
    """One kind of fault on one antenna: its newest finding and round, and its count of rounds."""

    finding: Finding
    round: int
    rounds: int


@dataclass
class RunStats:
    """The running totals of a run.

    Attributes:
        absent: Rounds that a replay leaves out, as they came before its first or have been pruned.
        seen: Rounds that were scheduled and whose outcome is known, and those that are `absent`.
        used: Those that gave a calibration.
        failed: Those whose calibration failed.
        gathering: Complete rounds that came before a scheme that spans several rounds had reached every antenna.
        skipped: Rounds that a newer one overtook at the worker.
    """

    absent: int = 0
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
    _ends_held_out: bool = False
    _history: dict[tuple[str, str], _FaultHistory] = field(default_factory=dict)
    _last: set[tuple[str, str]] = field(default_factory=set)
    _new: set[tuple[str, str]] = field(default_factory=set)

    @property
    def discarded(self) -> int:
        return self.seen - self.absent - self.used - self.gathering - self.skipped

    def add(
        self,
        index: int,
        faults: tuple[RoundFault, ...],
        verdict: Status | None,
        residual_db: float | None,
        findings: tuple[Finding, ...] = (),
    ) -> None:
        if PRUNED in faults:
            self.absent, self.seen = self.absent + index + 1 - self.seen, index + 1
            return
        if index > self.seen:
            self.faults[NOT_RECORDED] += index - self.seen
        self.seen = max(self.seen, index + 1)
        self.skipped += SKIPPED in faults
        self.faults.update(fault for fault in faults if fault != SKIPPED)
        self.gathering += verdict is None and not faults
        self._ends_held_out = verdict is None and (self._ends_held_out or HELD_OUT in faults)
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
        now = {(finding.code, name): finding for finding in faults for name in finding.antennas}
        before, self._new = self._new, now.keys() - self._history.keys()
        any_change = bool(self._new) or any(code == PHASE_JUMP.code for code, _ in before)
        for code, name in before - now.keys():
            # A jump and a step last one round by their nature, so only a new fault of the same antenna replaces them.
            others = {other for other, own in now.keys() - self._last if own == name} - _STEPS
            if others or (any_change and code not in _STEPS):
                del self._history[code, name]
        # A frequency offset takes some rounds to confirm or to rule out, and until then it and its mimics are confused.
        replaced = {name for code, name in now.keys() - self._last if code not in _STEPS}
        for code, name in self._last - now.keys():
            history = self._history.get((code, name))
            if name in replaced and code not in _STEPS and history and history.rounds <= _MOST_DOUBTFUL_ROUNDS:
                del self._history[code, name]
        self._last = set(now)
        for key, finding in now.items():
            rounds = self._history[key].rounds if key in self._history else 0
            self._history[key] = _FaultHistory(finding, index, rounds + 1)

    def findings(self) -> list[Finding]:
        """The findings of the run. They include transient faults, which the last calibration no longer shows.

        Antennas share a finding only if they had its fault in as many rounds, and last in the same one.
        """
        lasting = {(finding.code, name) for finding in self.last_findings for name in finding.antennas}
        rounds = counted(self.used, "round")
        alike: dict[_FaultHistory, list[str]] = {}
        for (code, name), history in self._history.items():
            if (code, name) not in lasting:
                alike.setdefault(history, []).append(name)
        found = [
            replace(
                one.finding,
                severity="warn",
                antennas=tuple(names),
                message=f"In {one.rounds} of {rounds}, last in round {one.round}: {one.finding.message}",
            )
            for one, names in alike.items()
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
        if any(fault.cause != DAMAGED and fault not in (WORKER_RESTARTED, HELD_OUT) for fault in self.faults):
            advice.append(ROUNDS_DISCARDED.remedy)
        if self.faults[HELD_OUT]:
            advice.append(
                "Another transmitter's packets hit the rounds that were held out. Move the carrier to avoid them."
            )
        if self._ends_held_out:
            advice.append("The run ended on such a round, so the interference may last, and the calibration is older.")
        if self.faults[NOT_RECORDED]:
            advice.append("Rounds that were not recorded were still published, so a replay differs after the first.")
        were = "was" if (seen := self.seen - self.absent) == 1 else "were"
        evidence = f"{self.discarded} of {counted(seen, 'round')} {were} discarded: {with_counts(self.faults)}."
        return ROUNDS_DISCARDED(evidence, remedy=" ".join(advice))
