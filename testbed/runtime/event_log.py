"""Logs what happens in a run as it happens: each finding's start and end, and the run's health."""

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass

from testbed.core.finding import Finding
from testbed.core.finding_kinds import category_of
from testbed.core.round_fault import SKIPPED, RoundFault
from testbed.core.run_stats import RunStats
from testbed.core.words import counted

EVENTS = logging.getLogger("testbed.events")
# A program sees events only once it has set up logging.
EVENTS.addHandler(logging.NullHandler())

HEALTH_EVERY_S = 60.0
# A finding has ended once it has been absent for this long, so that one that flickers does not flood the log.
_ABSENT_S = 0.5
_MOST_NAMES = 12


@dataclass
class _Occurrence:
    """One finding on one antenna, or one fault of whole rounds, from its start on."""

    first_round: int
    last_round: int = 0
    rounds: int = 0
    seen_s: float = 0.0
    is_present: bool = True


def _on(names: Iterable[str]) -> str:
    listed = [name for name in names if name]
    more = f" and {len(listed) - _MOST_NAMES} more" * (len(listed) > _MOST_NAMES)
    return f" on {', '.join(listed[:_MOST_NAMES])}{more}" if listed else ""


class EventLog:
    def __init__(self) -> None:
        # By what it is, its antenna or "", and its severity or "" for a fault of whole rounds.
        self._open: dict[tuple[str, str, str], _Occurrence] = {}
        self._health_s = time.monotonic() + HEALTH_EVERY_S

    def add(self, index: int, faults: Iterable[RoundFault], findings: Iterable[Finding] | None) -> None:
        """Take a round's outcome. `findings` is None if it gave no calibration, and so says nothing of those."""
        if not (faults := [fault for fault in faults if fault != SKIPPED]) and findings is None:
            return
        for (_, _, severity), one in self._open.items():
            one.is_present &= bool(severity) and findings is None
        for fault in faults:
            if self._begins((f"discarding ({fault})", "", ""), index):
                EVENTS.warning("Round %d: discarding (%s) began.", index, fault)
        for finding in findings or ():
            if category_of(finding) == "settling":
                continue
            keys = [(finding.code, name, finding.severity) for name in finding.antennas or ("",)]
            if begun := [key[1] for key in keys if self._begins(key, index)]:
                level = logging.ERROR if finding.severity == "fail" else logging.WARNING
                EVENTS.log(level, "Round %d: %s began%s. %s", index, finding.code, _on(begun), finding.message)

    def _begins(self, key: tuple[str, str, str], index: int) -> bool:
        one = self._open.setdefault(key, _Occurrence(index))
        one.last_round, one.rounds, one.seen_s, one.is_present = index, one.rounds + 1, time.monotonic(), True
        return one.rounds == 1

    def tick(self, run_stats: RunStats, is_last: bool = False) -> None:
        """Log the ends and the line of health that are due. Call it often, and once when the run ends."""
        now_s, ended = time.monotonic(), dict[tuple[str, int, int, int], list[str]]()
        for (what, name, severity), one in list(self._open.items()):
            if not one.is_present and (is_last or now_s > one.seen_s + _ABSENT_S):
                del self._open[what, name, severity]
                # One that only changed its severity goes on.
                if not any((what, name, other) in self._open for other in ("warn", "fail")):
                    ended.setdefault((what, one.first_round, one.last_round, one.rounds), []).append(name)
        for (what, first, last, count), names in ended.items():
            rounds = counted(count, "round")
            EVENTS.info("Round %d: %s ended%s, after %s from round %d on.", last, what, _on(names), rounds, first)
        if now_s >= self._health_s:
            self._health_s = now_s + HEALTH_EVERY_S
            EVENTS.info("Health: %s", self.health(run_stats))

    def health(self, run_stats: RunStats) -> str:
        residual = "" if run_stats.last_residual_db is None else f", residual {run_stats.last_residual_db:.1f} dB"
        lasting = ", ".join(sorted({what for (what, _, _), one in self._open.items() if one.is_present}))
        return (
            f"last verdict {run_stats.last_verdict or 'none'}{residual}; {run_stats.used} of "
            f"{counted(run_stats.seen, 'round')} used, {run_stats.failed} failed, {run_stats.discarded} discarded, "
            f"{run_stats.skipped} skipped{lasting and f'; still {lasting}'}."
        )
