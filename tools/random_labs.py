"""Runs random simulated labs, many of them hostile, and counts the wrong calibrations that pass.

Usage: python tools/random_labs.py [LABS [FIRST_SEED]]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from testbed.model.lab import SCHEME_KEYS, Lab
from testbed.model.session import ESTIMATORS, SMOOTHINGS, why_unfit
from testbed.plan.planner import plan
from testbed.plan.simultaneous import fewest_groups
from testbed.studies.labs import simulated_lab
from testbed.studies.simulate import calibrations
from testbed.studies.truth import phase_errors_deg, true_coefficient

_MOST_PAIRS = 15
# Each is set in about one lab in five, evenly over the logarithm of its range.
_HOSTILE = {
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
        key: np.exp(rng.uniform(*np.log(bounds))) for key, bounds in _HOSTILE.items() if rng.random() < 0.2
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
    scheme = rng.choice(list(SCHEME_KEYS))
    groups = int(min(fewest_groups(antennas) + rng.integers(2), antennas))
    keys = {
        "grouped": {"groups": int(min(rng.choice([2, 2, 3, 4]), antennas))},
        "clusters": {"cluster_antennas": 6},
        "simultaneous": {"groups": groups, "pilots": int(rng.integers(1, 3))},
    }.get(scheme, {})
    lab = simulated_lab(radios=radios, scheme=scheme, smooth=rng.choice(SMOOTHINGS), simulation=simulation, **keys)
    schedule = plan(lab)
    fitting = [name for name in ESTIMATORS if why_unfit(name, schedule) is None]
    # Few pairs, so that the run comes round to them again.
    if schedule.cycle_rounds > _MOST_PAIRS:
        return random_lab(seed + 10**6)
    return lab.model_copy(update={"estimator": rng.choice(["ml", rng.choice(fitting)])})


def _outcomes(seed: int) -> list[tuple[int, str, float]]:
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


def main(labs: int = 500, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        outcomes = [outcome for rounds in pool.map(_outcomes, range(first, first + labs)) for outcome in rounds]
    print(f"{len(outcomes)} calibrations of {labs} labs: {dict(Counter(status for _, status, _ in outcomes))}")
    passed = [(excess, seed) for seed, status, excess in outcomes if status == "pass"]
    for times in (1, 2):
        seeds = [seed for excess, seed in passed if excess > times]
        print(f"passed with an antenna over {times} x the limit: {len(seeds)} (seeds {sorted(set(seeds))})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
