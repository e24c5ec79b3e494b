"""What a run's drift says about its period: the advice, and a finding if the period is clearly too long."""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.core.arrays import names_where
from testbed.core.finding import Finding, FindingKind
from testbed.core.phase_model import Tracking
from testbed.core.words import counted, duration
from testbed.kernels.kalman import MEMORY_ROUNDS, OVERFIT_ROUNDS

PERIOD_TOO_LONG = FindingKind(
    "period-too-long", ("warn",), "Shorten period_s, or give the radios a steadier common reference."
)

_ROUNDS_TO_JUDGE, _ROUNDS_TO_TRUST = 30, 100


def basis_of(tracking: Tracking, period_s: float | None) -> str:
    """What the advice to use `period_s` rests on, as the end of a sentence."""
    words = f"the drift seen in {counted(tracking.rounds, 'round')}"
    if tracking.interval_s is None:
        return words
    words += f" {duration(tracking.interval_s)} apart" if tracking.rounds > 1 else ""
    doubts = []
    if tracking.rounds < _ROUNDS_TO_TRUST:
        doubts.append(f"too few for more than a rough guide (run {_ROUNDS_TO_TRUST} or more)")
    if period_s is not None and period_s > tracking.rounds * tracking.interval_s:
        doubts.append("too short a time to show the drift over such a period")
    return f"{words}, which is {' and '.join(doubts)}" if doubts else words


def period_findings(tracking: Tracking, names: Sequence[str]) -> Iterator[Finding]:
    """The finding `period-too-long`, if even a beam would be over the limit before the next round.

    A beam from a fresh uplink has half of a coefficient's drift, so that takes twice the limit. The error is judged
    without the young model's margin, and must be over by two standard errors of a variance from n rounds, sqrt(2 / n).
    """
    if (interval_s := tracking.interval_s) is None or tracking.rounds < _ROUNDS_TO_JUDGE:
        return
    of_radio = [0.0 if one is None else one.settled_error_deg(interval_s) for one in tracking.phase_models]
    error_deg = np.array(of_radio)[list(tracking.radio)] / np.sqrt(1 + OVERFIT_ROUNDS / (tracking.rounds + 1))
    margin = np.sqrt(1 + 2 * np.sqrt(2 / min(tracking.rounds, MEMORY_ROUNDS)))
    if (bad := error_deg > 2 * tracking.limit_deg * margin).any():
        evidence = (
            f"In the {duration(interval_s)} between rounds, these antennas' phase drifts from its prediction by up to "
            f"{min(error_deg.max(), 90):.0f} degrees on average; the limit is {tracking.limit_deg:g}. Each calibration "
            "holds at its own round, and is stale before the next."
        )
        yield PERIOD_TOO_LONG(evidence, names_where(names, bad))
