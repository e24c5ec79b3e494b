"""Runs random simulated labs, many with severe impairments, and counts the wrong calibrations that pass.

Usage: python tools/random_labs.py [coupled] [LABS [FIRST_SEED]]
"""

import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from testbed.config.lab import SCHEME_KEYS, SCHEMES_WITH_USERS, Lab
from testbed.core.arrays import mean_error_deg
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


def main(tried: Callable[[int], Outcomes], labs: int = 500, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        outcomes = [outcome for rounds in pool.map(tried, range(first, first + labs)) for outcome in rounds]
    print(f"{len(outcomes)} calibrations of {labs} labs: {dict(Counter(status for _, status, _ in outcomes))}")
    passed = [(excess, seed) for seed, status, excess in outcomes if status == "pass"]
    for times in (1, 2):
        seeds = [seed for excess, seed in passed if excess > times]
        print(f"passed with an error over {times} x the limit: {len(seeds)} (seeds {sorted(set(seeds))})")


if __name__ == "__main__":
    coupled = sys.argv[1:2] == ["coupled"]
    main(_coupled_outcomes if coupled else _outcomes, *map(int, sys.argv[1 + coupled :]))
