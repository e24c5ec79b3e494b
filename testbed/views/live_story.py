"""What `testbed watch` remembers of the run that it follows."""

import time
from collections import deque

import numpy as np

from testbed.bus.telemetry import TelemetrySnapshot
from testbed.core.finding import Finding, verdict
from testbed.core.words import counted
from testbed.views import markup
from testbed.views.curves import Drift

_KEPT_POINTS = 480


class Story:
    """The recent telemetry of the current run. A new run leaves nothing of the last.

    Attributes:
        points: Each is (seconds watched, median latency in ms, worst latency in ms, rounds discarded, rounds skipped).
        phases_deg: Each is (seconds watched, the drift by radio).
    """

    def __init__(self) -> None:
        self.snapshot: TelemetrySnapshot | None = None
        self._begin(0.0)

    def _begin(self, began_s: float) -> None:
        self._began_s, self._drift = began_s, Drift()
        self.points = deque[tuple[float, ...]](maxlen=_KEPT_POINTS)
        self.phases_deg = deque[tuple[float, dict[str, float]]](maxlen=_KEPT_POINTS)

    def add(self, snapshot: TelemetrySnapshot) -> None:
        before, self.snapshot, update = self.snapshot, snapshot, snapshot.update
        # A live array counts from 0 again when its settings change.
        if before is None or before.run != snapshot.run or update.seen < before.update.seen:
            self._begin(update.sent_s)
        elif update.seen == before.update.seen:
            return
        since_s = update.sent_s - self._began_s
        self.points.append((since_s, *(update.latency_ms or (np.nan, np.nan)), update.discarded, update.skipped))
        if snapshot.calibration is not None:
            phases_deg = self._drift.add(snapshot.calibration)
            # With no latency there has been no calibration since the last update.
            self.phases_deg.append((since_s, phases_deg if update.latency_ms else dict.fromkeys(phases_deg, np.nan)))

    @property
    def findings(self) -> list[Finding]:
        if (snapshot := self.snapshot) is None:
            return []
        return [*(snapshot.calibration.findings if snapshot.calibration else ()), *snapshot.update.findings]

    def headline(self) -> str:
        if self.snapshot is None:
            return markup.verdict("waiting", ["Start `testbed run` on this host, as the same user."])
        update, calibration, findings = self.snapshot.update, self.snapshot.calibration, self.findings
        status: str = verdict(findings) if calibration or update.ended or verdict(findings) == "fail" else "waiting"
        facts = [f"{update.used} of {update.seen} rounds used", f"{update.discarded} lost", f"{update.skipped} skipped"]
        facts += [f"latency {update.latency_ms[0]:.1f} ms"] if update.latency_ms else []
        facts += [counted(update.bursts.count, "burst")] if update.bursts else []
        facts += markup.facts_of(calibration) if calibration else []
        # A stale verdict must not be mistaken for the current one.
        if (quiet_s := time.monotonic() - update.sent_s) > update.timeout_s or update.ended:
            facts.insert(0, f"the last verdict, {quiet_s:.0f} s ago, was {status}")
            status = "ended" if update.ended else "silent"
        return f"<p>{markup.text(update.folder)}</p>{markup.verdict(status, facts)}{markup.findings(findings)}"

    def why_uncalibrated(self) -> str:
        """What a plot says while there is no calibration to draw."""
        if self.snapshot is None:
            return "No run has been heard from."
        if (update := self.snapshot.update).discarded:
            return f"This run has no calibration: {update.discarded} of {counted(update.seen, 'round')} were lost."
        return "This run has no calibration yet."
