"""Simulates random arrays with random faults, to measure whether the findings name those faults."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.config.lab import Lab
from testbed.core.finding import Finding
from testbed.core.finding_kinds import category_of
from testbed.core.run_stats import RunStats
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import phase_errors_deg, true_coefficient

_ROUNDS, _PERIOD_S = 14, 2.5e-3
# In the order in which they are drawn, which the seeds of the tests depend on.
BASIC_KINDS = (
    "dead-transmitter",
    "dead-receiver",
    "swapped-cables",
    "clipping",
    "low-snr",
    "interference",
    "timing",
    "unlocked-reference",
    "phase-jump",
    "disconnected",
    "not-reciprocal",
)
TRANSCEIVER_KINDS = (
    "tx-clipping",
    "late-transmitter",
    "swapped-iq",
    "frozen-capture",
    "board-leakage",
    "late-multipath",
    "phase-flip",
    "sample-slip",
)
_OF_A_RADIO = ("timing", "unlocked-reference", "phase-jump", "frozen-capture", "board-leakage")
# Every other fault's finding has the fault's own name.
_CODES = {"phase-flip": "chain-step", "sample-slip": "chain-step"}
# A moment in the frame just before a round's captures begin.
_BEFORE_ROUND_S = 1.55e-3


@dataclass(frozen=True)
class FaultOutcome:
    """The result of one simulated run.

    Attributes:
        caused, named: Pairs of a code and an antenna: the faults that were simulated, and those that were reported.
        worst_pass: The largest true error of any antenna in any round that passed, divided by the limit.
        healthy_deg: The largest true error of the fault-free antennas in the last round. None if that round failed, or
            if one of them has no coefficient.
    """

    seed: int
    caused: frozenset[tuple[str, str]]
    named: frozenset[tuple[str, str]]
    findings: list[Finding]
    worst_pass: float
    healthy_deg: float | None


def _sizes(kind: str, snr_db: float, rng: np.random.Generator) -> dict[str, float]:
    sign, start_s = rng.choice([-1, 1]), rng.choice([0, rng.uniform(2, 9) * _PERIOD_S])
    by_kind: dict[str, dict[str, float]] = {
        "clipping": {"level_db": rng.uniform(30, 36)},
        "low-snr": {"level_db": rng.uniform(-14, -9) - snr_db},
        "interference": {
            "level_db": rng.uniform(-5, 10),
            "offset_hz": rng.uniform(-2e6, 2e6),
            "bandwidth_hz": rng.choice([0, 2e5, 1.4e6, 1e8]),
        },
        "timing": {"late_s": sign * rng.uniform(28e-6, 40e-6)},
        "unlocked-reference": {"offset_hz": sign * np.exp(rng.uniform(np.log(300), np.log(5000)))},
        "phase-jump": {"phase_deg": sign * rng.uniform(45, 180), "from_s": (rng.integers(8, 13) + 0.1) * _PERIOD_S},
        "not-reciprocal": {"level_db": rng.uniform(-10, 0)},
    }
    return {"from_s": start_s} | by_kind.get(kind, {})


def _transceiver_sizes(kind: str, period_s: float, rng: np.random.Generator) -> dict[str, float]:
    def before_round(first: int, stop: int) -> float:
        return float(rng.integers(first, stop) * period_s + _BEFORE_ROUND_S)

    once = {"from_s": before_round(8, 13)}
    in_some_rounds = {"from_s": before_round(2, 5), "probability": rng.uniform(0.35, 0.65), "every_s": period_s}
    step = once if rng.random() < 0.5 else in_some_rounds
    by_kind: dict[str, dict[str, float]] = {
        "tx-clipping": {"level_db": rng.uniform(-10, -3)},
        # The receiver does not read a burst's first 35 us.
        "late-transmitter": {"late_s": rng.uniform(42e-6, 55e-6)},
        "frozen-capture": {"from_s": before_round(1, 10)},
        "board-leakage": {"level_db": rng.uniform(-10, 0)},
        "late-multipath": {"level_db": rng.uniform(-12, -5), "late_s": rng.uniform(6e-6, 15e-6)},
        "phase-flip": step,
        "sample-slip": step | {"samples": int(rng.choice([-2, -1, 1, 2]))},
    }
    return {"from_s": rng.choice([0, before_round(2, 9)])} | by_kind.get(kind, {})


def random_lab(seed: int, faults: int, kinds: Sequence[str] = BASIC_KINDS) -> Lab:
    """8 to 24 antennas on 4 to 8 radios. No two faults share a radio, and together they touch under half the array."""
    rng = np.random.default_rng([seed, faults])
    radios, each = [(4, 2), (4, 4), (6, 2), (6, 4), (8, 2)][rng.integers(5)]
    scheme, snr_db = rng.choice(["grouped", "grouped", "round-robin"]), rng.uniform(20, 40)
    free, spare, caused = list(rng.permutation(radios) + 1), (radios * each - 1) // 2, list[dict[str, Any]]()
    period_s = _PERIOD_S * (1 + (scheme == "round-robin" and radios * each > 22))
    for kind in rng.permutation(kinds).tolist():
        if len(caused) == faults or not free:
            break
        # Groups of whole radios sound no link within a radio.
        if kind == "board-leakage" and scheme == "grouped":
            continue
        own = [f"ru{free[0]}.{channel}" for channel in rng.permutation(each)]
        whole = kind in _OF_A_RADIO or (kind == "interference" and rng.random() < 0.5)
        at = own if whole or kind == "disconnected" else own[: 1 + (kind == "swapped-cables")]
        # With two groups, a disconnected part has links of its own only if it includes a radio from each group.
        partner = next((radio for radio in free if (radio - free[0]) % 2), None)
        if kind == "disconnected" and scheme == "grouped" and partner is not None:
            at = own[: each // 2] + [f"ru{partner}.{channel}" for channel in range(each // 2)]
        if len(at) <= spare and (kind != "disconnected" or partner is not None):
            sizes = _sizes(kind, snr_db, rng) if kind in BASIC_KINDS else _transceiver_sizes(kind, period_s, rng)
            caused.append({"kind": kind, "at": at, **sizes})
            free, spare = [radio for radio in free if f"ru{radio}" not in {name[:-2] for name in at}], spare - len(at)
    groups = [[f"ru{n}" for n in range(first, radios + 1, 2)] for first in (1, 2)]
    return simulated_lab(
        radios,
        each,
        sample_rate_hz=15.36e6,
        ofdm={"subcarrier_spacing_hz": 30e3, "resource_blocks": 24},
        scheme=scheme,
        period_s=period_s,
        simulation={"seed": seed, "snr_db": snr_db, "delay_spread_s": rng.uniform(20e-9, 150e-9), "faults": caused},
        **({"groups": groups} if scheme == "grouped" else {}),
    )


def outcome(lab: Lab) -> FaultOutcome:
    run_stats, worst_pass, errors_deg = RunStats(), 0.0, np.zeros(0)
    for index, calibration in enumerate(calibrations(lab, _ROUNDS)):
        run_stats.add(index, (), calibration.status, None, calibration.findings)
        errors_deg = phase_errors_deg(calibration, true_coefficient(lab, calibration))
        if calibration.status == "pass":
            worst_pass = max(worst_pass, float(np.nanmax(errors_deg)) / lab.limits.phase_error_deg)
    findings = [*run_stats.last_findings, *run_stats.findings()]
    caused = frozenset(
        (_CODES.get(fault.kind, fault.kind), name) for fault in lab.simulation.faults for name in fault.at
    )
    named = frozenset((one.code, name) for one in findings if category_of(one) == "fault" for name in one.antennas)
    healthy_deg = float(errors_deg[~np.isin(lab.antenna_names, [name for _, name in caused])].max())
    usable = run_stats.last_verdict != "fail" and np.isfinite(healthy_deg)
    return FaultOutcome(lab.simulation.seed, caused, named, findings, worst_pass, healthy_deg if usable else None)
