"""Figure 6: the principal components, across the band, of repeated estimates of one antenna's coefficient."""

import numpy as np

from testbed.core.arrays import Complex, Real, decibels, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.estimators.aml import aml
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.vieira.array import Array, columns_for, noise_var_at, sounded, subcarriers_hz, sums_of
from testbed.experiments.papers.vieira.words import LEVELS, SIMULATED, in_db

ENERGY_DB = 5

_SUBCARRIERS, _COMPONENTS, _ANTENNAS_SHOWN = 16, 10, 3


def off_straight(first: Complex) -> Real:
    """Return the power [antenna] that linear fits of magnitude and phase miss in `first` [antenna, subcarrier]."""
    basis = np.vander(np.linspace(-1, 1, first.shape[1]), 2)
    size, phase_rad = np.stack([np.abs(first), np.unwrap(np.angle(first))]) @ (basis @ np.linalg.pinv(basis))
    return power(first - size * np.exp(1j * phase_rad)).sum(axis=1)


def expansion(columns: int, realisations: int, seed: int) -> Result:
    """Find the principal components of repeated estimates, for each antenna but the reference.

    Returns the components' `shares` of the power, and the first component's shape. `missed` is the share of the true
    coefficient's power that lies outside the first component.
    """
    array, rng = Array(columns), np.random.default_rng([6, seed])
    scene = array.wideband(subcarriers_hz(_SUBCARRIERS), seed=seed)
    soundings = (sounded(scene.clean, noise_var_at(ENERGY_DB), rng) for _ in range(realisations))
    estimates = np.stack([aml(sums_of(one), array.reference) for one in soundings], axis=2)[array.others]
    vectors, sizes, _ = np.linalg.svd(estimates.astype(np.complex128), full_matrices=False)
    first, truth = vectors[:, :, 0], scene.coefficient[array.others]
    shown = first[:: len(first) // _ANTENNAS_SHOWN][:_ANTENNAS_SHOWN]
    return {
        "shares": (sizes**2 / np.sum(sizes**2, axis=1, keepdims=True))[:, :_COMPONENTS],
        "missed": 1 - power(np.sum(first.conj() * truth, axis=1)) / power(truth).sum(axis=1),
        "off_straight": off_straight(first),
        "magnitude": np.abs(shown) * np.sqrt(_SUBCARRIERS),
        "phase_deg": np.degrees(np.unwrap(np.angle(shown / shown[:, :1]))),
    }


def _tasks(quick: bool) -> list[Task]:
    return [
        Task(expansion, columns=columns_for(quick), realisations=10 if quick else 100, seed=seed)
        for seed in range(1 if quick else 4)
    ]


def _conclude(trials: Trials) -> Results:
    shares, missed, bent = (
        np.concatenate([one[name] for one in trials]) for name in ("shares", "missed", "off_straight")
    )
    order, megahertz = range(1, shares.shape[1] + 1), (subcarriers_hz(_SUBCARRIERS) / 1e6).tolist()
    spread = {"largest": shares.max(axis=0), "median": np.median(shares, axis=0), "least": shares.min(axis=0)}
    panels = [
        Panel(
            "The components of all antennas",
            "Component",
            "Share of the power (dB)",
            [Curve(label, order, in_db(share).tolist()) for label, share in spread.items()],
        ),
        *(
            Panel(
                "The first component of three antennas",
                "Frequency (MHz)",
                y_label,
                [Curve("", megahertz, own) for own in trials[0][name]],
            )
            for name, y_label in (
                ("magnitude", "Magnitude over its root mean square"),
                ("phase_deg", "Phase (degrees)"),
            )
        ),
    ]
    claims = [
        Claim(
            "Across the band, one principal component holds most of each coefficient",
            "for every antenna",
            f"the first component holds at least {shares[:, 0].min():.1%} of the power",
            bool(shares[:, 0].min() >= 0.9),
            "90% or more for every antenna",
        ),
        Claim(
            "The first component also describes the true coefficient",
            "the estimates' errors add little",
            f"it misses at most {decibels(missed.max()):.1f} dB of the truth's power",
            bool(missed.max() <= 0.01),
            "-20 dB or less for every antenna",
        ),
        Claim(
            "The first component is linear across the band in magnitude and in phase",
            "with a very small error, for every antenna",
            f"straight lines miss at most {decibels(bent.max()):.1f} dB of its power",
            bool(bent.max() <= 0.01),
            "-20 dB or less for every antenna",
        ),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "vieira-6",
    "The coefficients' principal components, simulated",
    f"{SIMULATED} Four arrays as in vieira-5, each calibrated 100 times by `aml` on 16 subcarriers across 4.5 MHz, at "
    f"the paper's energy of 5 dB. {LEVELS} The simulator's chains are a gain, a delay and 1 degree of ripple, and hold "
    "still. So agreement checks the estimator, and says nothing of real radios.",
    _tasks,
    _conclude,
)
