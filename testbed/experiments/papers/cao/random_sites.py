"""Fig. 5: groups from a genetic search against random groups, for eight single-antenna radios in a disc.

snr(d) = 2 P g / (1 + (1 + d / 10 m)^3.7), where g is the gain at 10 m over the noise in 1 MHz.
"""

import numpy as np

from testbed.core.arrays import Index, Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.cao.criteria import ABOUT, SIGNIFICANT_PERCENT, is_about, percent_below
from testbed.experiments.papers.cao.methods import UNWEIGHTED, calibrated, errors_deg
from testbed.experiments.papers.cao.rayleigh import Draws
from testbed.experiments.papers.cao.scores import distribution
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.plan.grouping import split
from testbed.plan.numerology import numerology_of
from testbed.plan.site import site_of
from testbed.simulation.labs import simulated_lab
from testbed_drivers.sim.propagation import PATH_LOSS_EXPONENT

_RADIOS, _RADIUS_M, _NEAR_M = 8, 200.0, 10.0
_NOISE_DBM = -174 + 60 + 9
_POWERS_DBM, _QUOTED_DBM = (20, 26, 32), 26
_SITES, _DRAWS, _SITES_A_TASK = 300, 300, 25
_CASES = {
    f"{method}, {grouping} groups": (method, grouping)
    for method, grouping in (
        (UNWEIGHTED, "genetic"),
        ("averaged-argos", "genetic"),
        ("tls", "random"),
        ("tls", "genetic"),
        ("ml", "interleaved"),
    )
}


def link_snr_db(distance_m: Real, power_dbm: float) -> Real:
    near_db = power_dbm - 34.5 - 20 * np.log10(_NEAR_M) - _NOISE_DBM
    return near_db + 10 * np.log10(2 / (1 + (1 + distance_m / _NEAR_M) ** PATH_LOSS_EXPONENT))


def drawn_site(rng: np.random.Generator) -> tuple[Real, dict[str, Index]]:
    """Draw a site. Return the distances in metres [radio, radio], and each grouping's group numbers [radio]."""
    places_m = _RADIUS_M * np.sqrt(rng.random(_RADIOS)) * np.exp(2j * np.pi * rng.random(_RADIOS))
    radios = [
        {"name": f"ru{n}", "driver": "sim", "antennas": 1, "position_m": [place.real, place.imag, 0]}
        for n, place in enumerate(places_m)
    ]
    lab = simulated_lab(radios=radios, simulation={"channel": "distributed"})
    site = site_of(lab, numerology_of(lab), None)
    planned = {way: split(lab.with_scheme("grouped", grouping=way), site, 2) for way in ("genetic", "interleaved")}
    return site.distance, planned | {"random": rng.permutation(_RADIOS) % 2}


def trial(seeds: list[int], powers_dbm: list[float], draws: int) -> Result:
    """Each case's mean error in degrees, as [site, power]."""
    found = {label: np.empty((len(seeds), len(powers_dbm))) for label in _CASES}
    for row, seed in enumerate(seeds):
        rng = np.random.default_rng([5, seed])
        (distance_m, groups), drawn = drawn_site(rng), Draws.of(_RADIOS, draws, rng)
        for column, power_dbm in enumerate(powers_dbm):
            sounded = {way: drawn.between(group, link_snr_db(distance_m, power_dbm)) for way, group in groups.items()}
            for label, (method, way) in _CASES.items():
                found[label][row, column] = errors_deg(calibrated(sounded[way], method).coefficient, drawn.truth).mean()
    return found


def _tasks(quick: bool) -> list[Task]:
    sites, each, draws = (2, 1, 32) if quick else (_SITES, _SITES_A_TASK, _DRAWS)
    return [
        Task(trial, seeds=list(range(first, first + each)), powers_dbm=_POWERS_DBM, draws=draws)
        for first in range(0, sites, each)
    ]


def _conclude(trials: Trials) -> Results:
    powers_dbm = trials[0]["powers_dbm"]
    by_site = {label: np.concatenate([one[label] for one in trials]) for label in _CASES}
    quoted = {case: by_site[label][:, powers_dbm.index(_QUOTED_DBM)] for label, case in _CASES.items()}
    panels = [
        Panel(
            "Mean over the sites",
            "Calibration power (dBm)",
            "Mean phase error (degrees)",
            [Curve(label, powers_dbm, values.mean(axis=0).tolist()) for label, values in by_site.items()],
        ),
        Panel(
            f"Site by site, at {_QUOTED_DBM} dBm",
            "Mean phase error (degrees)",
            "Share of sites",
            [distribution(label, quoted[case]) for label, case in _CASES.items()],
        ),
    ]
    unweighted, weighted, random, genetic, default = (float(quoted[case].mean()) for case in _CASES.values())
    grouping_percent, choosing_percent = percent_below(genetic, random), percent_below(weighted, unweighted)
    claims = [
        Claim(
            f"A genetic search for groups lowers TLS's error against random groups, at {_QUOTED_DBM} dBm",
            "by about 20%",
            f"by {grouping_percent:.0f}%, from {random:.2f} to {genetic:.2f} degrees; "
            f"our defaults, ml and interleaved, give {default:.2f}",
            is_about(grouping_percent, 20),
            ABOUT,
        ),
        Claim(
            "Choosing the links beats averaging all of them with equal weights",
            "significantly",
            f"by {choosing_percent:.0f}%, from {unweighted:.2f} to {weighted:.2f} degrees",
            choosing_percent > SIGNIFICANT_PERCENT,
            f"by over {SIGNIFICANT_PERCENT:g}% at {_QUOTED_DBM} dBm",
        ),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "cao-5",
    "Genetic against random groups",
    f"{_SITES} sites of {_RADIOS} single antennas in a disc of {_RADIUS_M:g} m radius, with the paper's path loss and "
    f"{_DRAWS} Rayleigh draws each. At this size the genetic search tries every split. Assumed: the range of powers, "
    "random groups of four each, and the chains and score of cao-4. The paper drops links under a threshold that it "
    "does not give; our averaged Argos weights them by their SNR.",
    _tasks,
    _conclude,
)
