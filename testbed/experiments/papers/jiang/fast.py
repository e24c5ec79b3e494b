"""Fig. 7: fast calibration (FC) of 64 antennas in 12 channel uses, against Avalanche, which solves group by group.

FC-I solves Avalanche's groups jointly. FC-II does the same with groups of nearly equal size.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Results
from testbed.experiments.engine import Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang.groups import fewest_pilots, rayleigh_trial
from testbed.experiments.papers.jiang.scores import mean_db, mse_panel, span_db

_ANTENNAS = 64
_SNR_DB = (10, 20, 30, 40, 50, 60)
_ESTIMATORS = {"avalanche": ("avalanche", "ls", "tls"), "fast": ("ls", "tls")}
_TABLE_II = {"avalanche": [1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 8], "fast": [5] * 8 + [6] * 4}


def tasks(antennas: int, snr_db: Sequence[float], by_scheme: dict[str, tuple[str, ...]], quick: bool) -> list[Task]:
    """Return tasks of 500 draws in all for each scheme. Every scheme gets the same chains and channels."""
    shared = {"antennas": antennas, "snr_db": snr_db, "draws": 2 if quick else 50}
    return [
        Task(rayleigh_trial, scheme=scheme, estimators=estimators, seed=seed, **shared)
        for scheme, estimators in by_scheme.items()
        for seed in range(1 if quick else 10)
    ]


def curves_db(trials: Trials, constraint: str) -> dict[str, Real]:
    """Return the paper's five MSE curves in dB, each [SNR]."""
    joint = {"norm": "tls", "reference": "ls"}[constraint]
    sources = {
        "Avalanche": ("avalanche", "avalanche"),
        "FC-I": ("avalanche", joint),
        "FC-II": ("fast", joint),
        "FC-I bound": ("avalanche", "bound"),
        "FC-II bound": ("fast", "bound"),
    }
    return {label: mean_db(trials, f"{name} {constraint}", scheme=scheme) for label, (scheme, name) in sources.items()}


def _grouping_claim() -> Claim:
    pilots = {scheme: fewest_pilots(scheme, _ANTENNAS) for scheme in _TABLE_II}
    return Claim(
        "64 antennas need 12 channel uses",
        "12, with 3 equations to spare",
        f"{pilots['fast'].groups}, with {pilots['fast'].redundant_equations} to spare",
        all(sorted(np.bincount(pilots[scheme].group)) == sorted(sizes) for scheme, sizes in _TABLE_II.items()),
        "The planner's groups have the sizes of Table II",
    )


def _conclude(trials: Trials) -> Results:
    norm, first = curves_db(trials, "norm"), curves_db(trials, "reference")

    def outperforms(claim: str, better: str, worse: str) -> Claim:
        norm_db, first_db = (curves[worse] - curves[better] for curves in (norm, first))
        return Claim(
            claim,
            "under both constraints",
            f"by {span_db(norm_db)} (norm), {span_db(first_db)} (first coefficient)",
            min(norm_db.min(), first_db.min()) > 0,
            "A lower MSE at every SNR, under both constraints",
        )

    huge_db, below_db = first["Avalanche"] - first["FC-I"], norm["FC-I bound"][0] - norm["FC-I"][0]
    claims = [
        _grouping_claim(),
        outperforms("Solving the same groups together (FC-I) beats Avalanche", "FC-I", "Avalanche"),
        outperforms("Equal groups (FC-II) beat Avalanche's groups (FC-I)", "FC-II", "FC-I"),
        Claim(
            "With the first coefficient fixed, Avalanche's error is huge",
            "mostly off the plot",
            f"{span_db(huge_db)} above FC-I",
            bool(np.median(huge_db) > 20),
            "Over 20 dB above FC-I at the median SNR",
        ),
        Claim(
            "At low SNR the error saturates, and falls below the bound",
            "FC-I with the norm fixed",
            f"{below_db:.1f} dB below at {_SNR_DB[0]} dB",
            below_db > 0,
            "Below the bound at the lowest SNR",
        ),
    ]
    panels = [
        mse_panel("Fig. 7: norm and phase fixed", _SNR_DB, norm),
        mse_panel("Fig. 7: first coefficient fixed", _SNR_DB, first),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "jiang-7",
    "Fast calibration against Avalanche, 64 antennas",
    "12 channel uses, Rayleigh links, chain gains within 10%, 500 draws. FC-I has Avalanche's groups and FC-II equal "
    "ones; both are solved by tls with the norm fixed, and by ls with the first coefficient fixed. The pilots are the "
    "planner's, and the chains' random phases stand in for the paper's random pilots. Assumed: a mean SNR of 10 to "
    "60 dB on each link.",
    partial(tasks, _ANTENNAS, _SNR_DB, _ESTIMATORS),
    _conclude,
)
