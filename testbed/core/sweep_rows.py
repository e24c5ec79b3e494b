"""A sweep's results: a row for each trial, and a summary of each combination. `docs/sweeps.md` gives the meanings."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Literal

import msgspec

from testbed.core.finding import Finding, Status

# Each varied key's value: a number in the key's unit, or else text.
Settings = dict[str, int | float | str]


def label(settings: Settings) -> str:
    return ", ".join(f"{name}={shown(value)}" for name, value in settings.items())


def shown(value: float | str) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Trial(msgspec.Struct, frozen=True, kw_only=True):
    settings: Settings
    recording: str | None = None
    trial: int | None = None
    seed: int | None = None
    verdict: Status | Literal["error"] = "error"
    true_error_deg: float | None = None
    worst_antenna_deg: float | None = None
    stated_error_deg: float | None = None
    residual_db: float | None = None
    held_out_db: float | None = None
    antennas_missing: int | None = None
    rounds_used: int | None = None
    rounds_failed: int | None = None
    rounds_discarded: int | None = None
    findings: tuple[Finding, ...] = ()
    error: str | None = None

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [self.recording or f"seed {self.seed}", label(self.settings)]))


class Pooled(msgspec.Struct, frozen=True, kw_only=True):
    """Means are over every trial that has the figure, failed ones too. `findings` counts trials by code."""

    settings: Settings
    trials: int
    verdicts: dict[str, int]
    true_error_deg: float | None
    worst_trial_deg: float | None
    stated_error_deg: float | None
    residual_db: float | None
    findings: dict[str, int]


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def pooled(trials: Sequence[Trial]) -> Pooled:
    """The summary of trials that have the same settings."""
    verdicts = Counter[str](trial.verdict for trial in trials)
    codes = Counter(code for trial in trials for code in sorted({finding.code for finding in trial.findings}))
    return Pooled(
        settings=trials[0].settings,
        trials=len(trials),
        verdicts={verdict: verdicts[verdict] for verdict in ("pass", "warn", "fail", "error")},
        true_error_deg=_mean(trial.true_error_deg for trial in trials),
        worst_trial_deg=max((one.true_error_deg for one in trials if one.true_error_deg is not None), default=None),
        stated_error_deg=_mean(trial.stated_error_deg for trial in trials),
        residual_db=_mean(trial.residual_db for trial in trials),
        findings=dict(codes.most_common()),
    )
