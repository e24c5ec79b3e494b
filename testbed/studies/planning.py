"""How good the planner's groups are, and how true its predictions, on random sites. All is seeded."""

import numpy as np

from testbed.assess.survey import Survey
from testbed.model.lab import Lab
from testbed.plan.numerology import numerology_of
from testbed.plan.planner import plan
from testbed.plan.predict import predict
from testbed.plan.site import site_of
from testbed.studies.labs import simulated_lab
from testbed.studies.simulate import calibrations, captured_rounds
from testbed.studies.truth import mean_phase_error_deg, true_coefficient

_SIDE_M, _RADIOS, _ANTENNAS_EACH = 200.0, 12, 2
_SNR_AT_MEDIAN_GAP_DB = 25.0


def random_site(seed: int) -> Lab:
    """Radios anywhere in a square, at a power that gives the typical radio 25 dB from its nearest neighbour."""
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
    """For each way of grouping: the error achieved from IQ, and those predicted from positions and from `check`."""
    lab = random_site(seed)
    ((session, round_),) = captured_rounds(lab.with_scheme("round-robin"), 1)
    survey = Survey.of(session, [round_])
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
        results = calibrations(lab.with_scheme("grouped", groups=groups), rounds)
        achieved = np.mean([mean_phase_error_deg(one, true_coefficient(lab, one)) or np.nan for one in results])
        from_positions, from_check = (predict(schedule, site, 0).mean_error_deg for site in sites)
        errors[name] = (float(achieved), from_positions, from_check)
    return errors
