"""Runs random simulated labs, many with severe impairments, and counts the wrong calibrations that pass.

Usage: python tools/random_labs.py [coupled | hardware | b210] [LABS [FIRST_SEED]]

`coupled` draws coupled arrays with users. `hardware` draws a transceiver's effects and faults at usual to harsh levels,
from two antennas up, on every link scheme. `b210` runs that preset with no fault, LABS times grouped and LABS times
round robin, and reports the accuracy, the false alarms and the real error over `std`.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.config.lab import SCHEME_KEYS, SCHEMES_WITH_USERS, Lab
from testbed.core.arrays import mean_error_deg
from testbed.core.errors import LabError
from testbed.core.run_config import ESTIMATORS, SMOOTHINGS, why_unfit
from testbed.plan.planner import plan
from testbed.plan.simultaneous import fewest_groups
from testbed.simulation.labs import coupled_lab, simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import downlink_error_db, phase_errors_deg, true_coefficient

Outcomes = list[tuple[int, str, float]]

_MOST_PAIRS = 15
# Each impairment is set in about one lab in five, to a value drawn log-uniformly from its range.
_IMPAIRMENTS = {
    "latency_s": (1e-6, 1e-4),
    "skew_s": (1e-7, 3e-5),
    "delay_spread_s": (1e-8, 2e-6),
    "frequency_offset_hz": (1, 5e3),
    "doppler_hz": (1, 500),
    "gain_spread_db": (1, 8),
    "drift_deg": (10, 200),
    "image_rejection_db": (15, 40),
}
_NARROW = {"sample_rate_hz": 7.68e6, "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16}}
_LINK_SCHEMES = [name for name in SCHEME_KEYS if name not in SCHEMES_WITH_USERS]
# Each effect's keys, with their usual and their harsh value.
_EFFECTS: list[dict[str, tuple[float, float]]] = [
    {"settling_s": (2e-6, 20e-6), "transient_percent": (30, 50), "transient_deg": (10, 20)},
    {"recovery_s": (2e-6, 20e-6)},
    {"phase_noise_deg": (0.7, 3), "loop_bandwidth_hz": (100e3, 20e3)},
    {"saturation_db": (14, 3)},
    {"board_leakage_db": (-30, -10)},
    {"transmit_delay_samples": (24, 80)},
    {"chain_drift_deg_per_s": (0.05, 3)},
    {"spur_dbfs": (-70, -45)},
    {"wifi_probability": (0.15, 0.3)},
]
_FAULTS = ("phase-flip", "sample-slip", "frozen-capture", "swapped-iq", "tx-clipping", "late-transmitter")
_ROUNDS, _GROSS_DEG = 8, 30


def random_lab(seed: int) -> Lab:
    rng = np.random.default_rng(seed)
    simulation: dict[str, Any] = {
        key: np.exp(rng.uniform(*np.log(bounds))) for key, bounds in _IMPAIRMENTS.items() if rng.random() < 0.2
    }
    simulation |= {
        "seed": seed,
        "snr_db": rng.uniform(-15, 45),
        "link_level_dbfs": rng.choice([-60, -30, -30, -30, -10]),
        "channel": rng.choice(["multipath", "planar", "distributed"]),
    }
    radios: list[dict[str, Any]] = [
        {"name": f"ru{n}", "driver": "sim", "antennas": int(rng.choice([1, 2, 4]))} for n in range(rng.integers(2, 6))
    ]
    if simulation["channel"] == "distributed":
        radios = [radio | {"position_m": list(rng.uniform(-100, 100, 3))} for radio in radios]
    antennas = sum(radio["antennas"] for radio in radios)
    scheme = rng.choice([name for name in SCHEME_KEYS if name not in ("loop", *SCHEMES_WITH_USERS)])
    groups = int(min(fewest_groups(antennas) + rng.integers(2), antennas))
    keys = {
        "grouped": {"groups": int(min(rng.choice([2, 2, 3, 4]), antennas))},
        "clusters": {"cluster_antennas": 6},
        "simultaneous": {"groups": groups, "pilots": int(rng.integers(1, 3))},
    }.get(scheme, {})
    lab = simulated_lab(radios=radios, scheme=scheme, smooth=rng.choice(SMOOTHINGS), simulation=simulation, **keys)
    schedule = plan(lab)
    fitting = [name for name in ESTIMATORS if why_unfit(name, schedule) is None]
    # Draw another lab if the cycle of pairs is too long for a short run to sound them again.
    if schedule.cycle_rounds > _MOST_PAIRS:
        return random_lab(seed + 10**6)
    return lab.model_copy(update={"estimator": rng.choice(["ml", rng.choice(fitting)])})


def _outcomes(seed: int) -> Outcomes:
    """For each of the last three rounds: the seed, the verdict, and the worst antenna's true error over the limit."""
    lab = random_lab(seed)
    rounds = 3 if (cycle := plan(lab).cycle_rounds) == 1 else cycle + 12
    return [
        (
            seed,
            c.status,
            np.nan_to_num(phase_errors_deg(c, true_coefficient(lab, c))).max() / lab.limits.phase_error_deg,
        )
        for c in list(calibrations(lab, rounds))[-3:]
    ]


def _coupled_outcomes(seed: int) -> Outcomes:
    """As `_outcomes`, for a coupled array with users. The error is that of the downlink predicted for a new user."""
    rng = np.random.default_rng(seed)
    simulation = {
        "seed": seed,
        "snr_db": rng.uniform(0, 40),
        "doppler_hz": rng.choice([0, 1, 10, 50]),
        "delay_spread_s": rng.choice([0, 10e-9, 50e-9, 300e-9]),
        "reflection_spread_db": rng.uniform(-30, -6),
    }
    users = [{"name": f"ue{n}", "driver": "sim", "antennas": 1} for n in range(rng.integers(2, 5))]
    lab = coupled_lab(
        4,
        2,
        sample_rate_hz=7.68e6,
        ofdm={"subcarrier_spacing_hz": 30e3, "resource_blocks": 16},
        scheme=rng.choice(SCHEMES_WITH_USERS),
        coupling=rng.choice(["auto", "auto", "none", "full"]),
        users=users,
        rounds_ahead=1,
        simulation=simulation,
    )
    fitting = [name for name in ESTIMATORS if why_unfit(name, plan(lab)) is None]
    lab = lab.model_copy(update={"estimator": rng.choice(["ml", rng.choice(fitting)])})
    outcomes = []
    for one in list(calibrations(lab, int(rng.integers(4, 10))))[-3:]:
        error = 10 ** (downlink_error_db(lab, one) / 10) if one.status == "pass" else 0.0
        outcomes.append((seed, str(one.status), mean_error_deg(error / 2) / lab.limits.phase_error_deg))
    return outcomes


def hardware_lab(seed: int) -> Lab:
    """The b210 preset, with each effect drawn from usual to harsh in one lab in three, and a fault in one in four."""
    rng, scheme = np.random.default_rng([seed, 210]), _LINK_SCHEMES[seed % len(_LINK_SCHEMES)]
    simulation: dict[str, Any] = {"hardware": "b210", "seed": seed, "snr_db": rng.uniform(15, 45)}
    simulation["channel"] = "loop" if scheme == "loop" else rng.choice(["multipath", "multipath", "planar"])
    for effect in _EFFECTS:
        if rng.random() < 1 / 3:
            simulation |= {key: usual + rng.random() * (harsh - usual) for key, (usual, harsh) in effect.items()}
    if "transmit_delay_samples" in simulation:
        simulation["transmit_delay_samples"] = round(simulation["transmit_delay_samples"])
    has_fault = rng.random() < 0.25
    # Draw arrays until one suits the scheme.
    while True:
        sizes = rng.choice([1, 2, 2, 4], rng.integers(1, 5)).tolist()
        radios = [{"name": f"ru{n}", "driver": "sim", "antennas": size} for n, size in enumerate(sizes)]
        if (antennas := sum(sizes)) < 2:
            continue
        if has_fault:
            kind, radio = rng.choice(_FAULTS), rng.integers(len(sizes))
            at = f"ru{radio}" if kind == "frozen-capture" else f"ru{radio}.{rng.integers(sizes[radio])}"
            fault = {"kind": kind, "at": at, "from_s": 0.01 * rng.integers(kind in _FAULTS[:2], _ROUNDS - 1)}
            simulation["faults"] = [fault | ({"probability": rng.choice([0.3, 1])} if kind in _FAULTS[:2] else {})]
        keys = {
            "grouped": {"groups": int(min(rng.choice([2, 2, 3, 4]), antennas))},
            "clusters": {"cluster_antennas": 6},
            "simultaneous": {"groups": int(min(fewest_groups(antennas) + rng.integers(2), antennas))},
        }.get(scheme, {})
        lab = simulated_lab(radios=radios, scheme=scheme, simulation=simulation, **_NARROW, **keys)
        with suppress(LabError):
            if plan(lab).cycle_rounds <= _MOST_PAIRS:
                return lab


class _Scored(NamedTuple):
    """One round. `excess` is the worst true error over the limit; `unnamed_deg` the worst that no finding names."""

    seed: int
    status: str
    excess: float
    unnamed_deg: float
    codes: frozenset[str] = frozenset()


def _hardware_outcomes(seed: int) -> list[_Scored]:
    lab, scored = hardware_lab(seed), []
    try:
        for one in calibrations(lab, _ROUNDS - 1 + plan(lab).cycle_rounds):
            errors_deg = np.nan_to_num(phase_errors_deg(one, true_coefficient(lab, one)))
            named = np.isin(lab.antenna_names, [name for finding in one.findings for name in finding.antennas])
            excess = errors_deg.max() / lab.limits.phase_error_deg
            codes = frozenset(finding.code for finding in one.findings)
            scored.append(_Scored(seed, one.status, excess, errors_deg[~named].max(initial=0), codes))
    except Exception as error:  # One lab's crash must not lose the whole campaign.
        print(f"seed {seed} crashed: {error!r}", flush=True)
        scored.append(_Scored(seed, "crashed", 0, 0))
    return scored


def _b210_outcome(scheme: str, seed: int) -> tuple[float, float, set[str]]:
    """Over a run's rounds: the mean phase error in degrees, the mean of |error / std|^2, and the findings' codes."""
    lab = simulated_lab(4, 2, scheme=scheme, simulation={"hardware": "b210", "snr_db": 30, "seed": seed}, **_NARROW)
    errors_deg, ratios, codes = [], [], set[str]()
    for one in calibrations(lab, _ROUNDS):
        truth, others = true_coefficient(lab, one), np.arange(len(one.antenna)) != one.reference
        errors_deg.append(phase_errors_deg(one, truth)[others])
        ratios.append((np.abs(one.coefficient - truth / truth[one.reference])[others] / one.std[others]) ** 2)
        codes |= {finding.code for finding in one.findings}
    return float(np.nanmean(errors_deg)), float(np.nanmean(ratios)), codes


def _for_each_seed(function: Callable[[int], Any], labs: int, first: int) -> list[Any]:
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(function, range(first, first + labs)))


def _print_rounds(what: str, seeds: Iterable[int], of: int) -> None:
    seeds = list(seeds)
    print(f"{what}: {len(seeds)} of {of}, {len(seeds) / max(of, 1):.2%} (seeds {sorted(set(seeds))})")


def hardware(labs: int = 1000, first: int = 0) -> None:
    rounds: list[_Scored] = [one for lab in _for_each_seed(_hardware_outcomes, labs, first) for one in lab]
    print(f"{len(rounds)} calibrations of {labs} labs: {dict(Counter(one.status for one in rounds))}")
    print(f"rounds with each finding: {dict(Counter(code for one in rounds for code in one.codes).most_common())}")
    passed, warned = ([one for one in rounds if one.status == status] for status in ("pass", "warn"))
    for times in (1, 2):
        seeds = (one.seed for one in passed if one.excess > times)
        _print_rounds(f"passed with an error over {times} x the limit", seeds, len(passed))
    seeds = (one.seed for one in warned if one.unnamed_deg > _GROSS_DEG)
    _print_rounds(f"warned without naming an antenna that is over {_GROSS_DEG} degrees off", seeds, len(warned))


def b210(labs: int = 200, first: int = 0) -> None:
    for scheme in ("grouped", "round-robin"):
        errors_deg, ratios, codes = zip(*_for_each_seed(partial(_b210_outcome, scheme), labs, first), strict=True)
        print(
            f"{scheme}: mean phase error {np.mean(errors_deg):.2f} degrees ({max(errors_deg):.2f} in the worst run); "
            f"real error over std {np.sqrt(np.mean(ratios)):.2f}; "
            f"findings {dict(Counter(code for own in codes for code in own))}"
        )
        _print_rounds("  runs with a finding in any round", (first + n for n, own in enumerate(codes) if own), labs)


def wrong_passes(tried: Callable[[int], Outcomes], labs: int = 500, first: int = 0) -> None:
    outcomes = [outcome for rounds in _for_each_seed(tried, labs, first) for outcome in rounds]
    print(f"{len(outcomes)} calibrations of {labs} labs: {dict(Counter(status for _, status, _ in outcomes))}")
    passed = [(excess, seed) for seed, status, excess in outcomes if status == "pass"]
    for times in (1, 2):
        seeds = [seed for excess, seed in passed if excess > times]
        print(f"passed with an error over {times} x the limit: {len(seeds)} (seeds {sorted(set(seeds))})")


if __name__ == "__main__":
    modes: dict[str, Callable[..., None]] = {
        "coupled": partial(wrong_passes, _coupled_outcomes),
        "hardware": hardware,
        "b210": b210,
    }
    has_mode = len(sys.argv) > 1 and sys.argv[1] in modes
    run = modes[sys.argv[1]] if has_mode else partial(wrong_passes, _outcomes)
    run(*map(int, sys.argv[1 + has_mode :]))
