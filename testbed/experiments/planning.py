"""Measures the planner's antenna groups and error predictions against simulated IQ. Random draws are seeded."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from testbed.config.lab import Lab
from testbed.diagnostics.survey import Survey
from testbed.plan.numerology import numerology_of
from testbed.plan.planner import plan
from testbed.plan.predict import predict
from testbed.plan.site import site_of
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient

_SIDE_M, _RADIOS, _ANTENNAS_EACH = 200.0, 12, 2
_SNR_AT_MEDIAN_GAP_DB = 25.0


_PLANAR_CASES: list[dict[str, Any]] = [
    {"scheme": "round-robin"},
    {"scheme": "neighbours"},
    {"scheme": "grouped"},
    {"scheme": "auto", "air_time_s": 500e-6},
    {"scheme": "clusters", "cluster_antennas": 16},
    {"scheme": "fast"},
    {"scheme": "avalanche"},
    {"scheme": "simultaneous", "groups": 10},
    {"scheme": "simultaneous", "groups": 10, "grouping": "adjacent"},
    {"scheme": "star"},
]


def _achieved_deg(lab: Lab, rounds: int) -> float:
    errors = [mean_phase_error_deg(one, true_coefficient(lab, one)) or np.nan for one in calibrations(lab, rounds)]
    return float(np.mean(errors))


def scheme_errors_deg(arrays: int) -> Iterator[tuple[str, tuple[float, float, float]]]:
    """Yield each scheme's air time in us, and one round's achieved and predicted error, on a coupled 4 x 8 array."""
    for keys in _PLANAR_CASES:
        simulations = ({"channel": "planar", "snr_db": 30, "drift_deg": 0, "seed": seed} for seed in range(arrays))
        labs = [simulated_lab(4, 8, simulation=simulation, **keys) for simulation in simulations]
        schedule = plan(labs[0])
        predicted_deg = predict(schedule, site_of(labs[0], schedule.numerology, None), 0).mean_error_deg
        achieved_deg = float(np.mean([_achieved_deg(lab, 1) for lab in labs]))
        yield ", ".join(map(str, keys.values())), (schedule.air_time_s * 1e6, achieved_deg, predicted_deg)


def random_site(seed: int) -> Lab:
    """Return a lab with radios placed at random in a square, and a median nearest-neighbour SNR of 25 dB."""
    places_m = np.random.default_rng(seed).uniform(0, _SIDE_M, (_RADIOS, 2))
    radios = [
        {"name": f"ru{n}", "driver": "sim", "antennas": _ANTENNAS_EACH, "position_m": [*xy, 0]}
        for n, xy in enumerate(places_m)
    ]
    simulation = {"seed": seed, "channel": "distributed", "snr_db": 0}
    lab = simulated_lab(radios=radios, simulation=simulation)
    site = site_of(lab, numerology_of(lab), None)
    nearest = (site.snr * (site.radio[:, None] != site.radio)).max(axis=1)
    simulation["snr_db"] = _SNR_AT_MEDIAN_GAP_DB - 10 * np.log10(np.median(nearest))
    return simulated_lab(radios=radios, simulation=simulation, average_rounds=1)


def grouping_errors_deg(seed: int, rounds: int) -> dict[str, tuple[float, float, float]]:
    """Return three errors for each grouping: achieved from IQ, predicted from positions, and predicted from `check`."""
    lab = random_site(seed)
    ((run_config, round_),) = captured_rounds(lab.with_scheme("round-robin"), 1)
    survey = Survey.of(run_config, [round_])
    measured = None if survey is None else survey.measured()
    sites = [site_of(lab, numerology_of(lab), links) for links in (None, measured)]
    halves = np.random.default_rng(seed).permutation([radio.name for radio in lab.radios]).reshape(2, -1)
    schedules = {
        "random": plan(lab.with_scheme("grouped", groups=tuple(map(tuple, halves)))),
        "interleaved": plan(lab),
        "genetic": plan(lab.with_scheme("grouped", grouping="genetic")),
        "best, from positions": plan(lab.with_scheme("grouped", grouping="best")),
        "best, from check": plan(lab.with_scheme("grouped", grouping="best"), measured),
    }
    errors = {}
    for name, schedule in schedules.items():
        groups = tuple(tuple(lab.antenna_names[antenna] for antenna in turn.senders) for turn in schedule.turns)
        from_positions, from_check = (predict(schedule, site, 0).mean_error_deg for site in sites)
        errors[name] = (_achieved_deg(lab.with_scheme("grouped", groups=groups), rounds), from_positions, from_check)
    return errors
