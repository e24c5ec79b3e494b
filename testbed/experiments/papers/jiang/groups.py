"""Trials in which each of the planner's groups sends its pilots simultaneously. Draws are stacked as subcarriers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from testbed.config.lab import Lab
from testbed.core.arrays import Complex, power
from testbed.core.superposed_pilots import Pilots, SuperposedPilots
from testbed.estimators.superposed import BY_NAME
from testbed.estimators.superposed.equations import Iterate, log_variance
from testbed.experiments.engine import Result
from testbed.experiments.papers.jiang.channels import ChainGains, by_distance, gaussian, rayleigh
from testbed.experiments.papers.jiang.scores import CONSTRAINTS, mse, noise_variance
from testbed.plan.planner import plan
from testbed.plan.predict import drawn_superposed
from testbed.simulation.labs import simulated_lab

# The product's bound includes a weak prior, which caps it. So the bound is computed at a noise level where the prior is
# negligible, and then scaled up.
_FAINT_NOISE = 1e-16


def _lab(*shape: int, **keys: Any) -> Lab:
    return simulated_lab(*shape, period_s=0.1, **keys)


def fewest_pilots(scheme: str, antennas: int) -> Pilots:
    """Return the planner's pilots. The scheme `avalanche` has the groups of the paper's FC-I, and `fast` of FC-II."""
    return Pilots.of(plan(_lab(1, antennas, scheme=scheme, grouping="adjacent")))


def _bounds(clean: SuperposedPilots, f: Complex) -> dict[str, float]:
    """The Cramér-Rao bound on the MSE under each constraint, averaged over draws, for a noise variance of 1."""
    covariance = Iterate(replace(clean, noise_var=clean.noise_var * _FAINT_NOISE), f).covariance() / _FAINT_NOISE
    return {
        "norm": np.einsum("kaa->k", covariance).real.mean(),
        "reference": np.sum(power(f) * log_variance(covariance, f, 0), axis=1).mean(),
    }


def _scored(
    rng: np.random.Generator, pilots: Pilots, air: Complex, estimators: Sequence[str], snr_db: Sequence[float]
) -> Result:
    """The MSE [SNR] under keys like `tls norm` and `bound reference`, for `air` [draw, antenna, antenna]."""
    chains = ChainGains.drawn(rng, *air.shape[:2])
    clean = drawn_superposed(pilots, chains.around(air), np.ones(1))
    noise = gaussian(rng, *clean.heard.shape) * np.sqrt(clean.noise_var)
    variances = np.array([noise_variance(level_db) for level_db in snr_db])
    noisy = [replace(clean, heard=clean.heard + v**0.5 * noise, noise_var=v * clean.noise_var) for v in variances]
    result: Result = {f"bound {constraint}": one * variances for constraint, one in _bounds(clean, chains.f).items()}
    for name in estimators:
        estimates = [BY_NAME[name](superposed, 0) for superposed in noisy]
        for constraint in CONSTRAINTS:
            result[f"{name} {constraint}"] = [mse(estimate, chains.f, constraint) for estimate in estimates]
    return result


def rayleigh_trial(
    scheme: str, antennas: int, estimators: Sequence[str], snr_db: Sequence[float], draws: int, seed: int
) -> Result:
    rng = np.random.default_rng(seed)
    return _scored(rng, fewest_pilots(scheme, antennas), rayleigh(rng, antennas, draws), estimators, snr_db)


def grid_trial(
    grouping: str, loss_exponent: float, estimators: Sequence[str], snr_db: Sequence[float], draws: int, seed: int
) -> Result:
    """Score a 16 x 4 grid at half-wavelength spacing, in 16 groups. An `adjacent` group is one line of 4."""
    rng, lab = np.random.default_rng(seed), _lab(16, 4, scheme="simultaneous", groups=16, grouping=grouping)
    air = by_distance(rng, cdist(lab.position_m, lab.position_m), loss_exponent, draws)
    return _scored(rng, Pilots.of(plan(lab)), air, estimators, snr_db)
