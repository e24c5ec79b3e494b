"""Trials with simultaneous pilots, in the planner's groups. Draws lie along the estimators' axis of subcarriers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from testbed.estimators.mixtures import BY_NAME
from testbed.estimators.mixtures.equations import Trial, log_variance
from testbed.model.arrays import Complex, power
from testbed.model.lab import Lab
from testbed.model.mixtures import Mixtures, Pilots
from testbed.plan.planner import plan
from testbed.plan.predict import drawn_mixtures
from testbed.studies.engine import Result
from testbed.studies.labs import simulated_lab
from testbed.studies.papers.jiang.channels import Chains, by_distance, gaussian, rayleigh
from testbed.studies.papers.jiang.scores import CONSTRAINTS, mse, noise_variance

# The product's bound has a weak prior, which caps it. With this little noise that is not felt, and the bound is scaled.
_FAINT_NOISE = 1e-16


def _lab(*shape: int, **keys: Any) -> Lab:
    return simulated_lab(*shape, period_s=0.1, **keys)


def fewest_pilots(scheme: str, antennas: int) -> Pilots:
    """The scheme `avalanche` has the groups of the paper's FC-I, and `fast` those of its FC-II."""
    return Pilots.of(plan(_lab(1, antennas, scheme=scheme, grouping="adjacent")))


def _bounds(clean: Mixtures, f: Complex) -> dict[str, float]:
    """The Cramér-Rao bound on the MSE under each constraint, averaged over draws, for a noise variance of 1."""
    covariance = Trial(replace(clean, noise_var=clean.noise_var * _FAINT_NOISE), f).covariance() / _FAINT_NOISE
    return {
        "norm": np.einsum("kaa->k", covariance).real.mean(),
        "reference": np.sum(power(f) * log_variance(covariance, f, 0), axis=1).mean(),
    }


def _scored(
    rng: np.random.Generator, pilots: Pilots, air: Complex, estimators: Sequence[str], snr_db: Sequence[float]
) -> Result:
    """The MSE [SNR] under keys like `tls norm` and `bound reference`, for `air` [draw, antenna, antenna]."""
    chains = Chains.drawn(rng, *air.shape[:2])
    clean = drawn_mixtures(pilots, chains.around(air), np.ones(1))
    noise = gaussian(rng, *clean.heard.shape) * np.sqrt(clean.noise_var)
    variances = np.array([noise_variance(level_db) for level_db in snr_db])
    noisy = [replace(clean, heard=clean.heard + v**0.5 * noise, noise_var=v * clean.noise_var) for v in variances]
    result: Result = {f"bound {constraint}": one * variances for constraint, one in _bounds(clean, chains.f).items()}
    for name in estimators:
        estimates = [BY_NAME[name](mixtures, 0) for mixtures in noisy]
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
    """16 lines of 4 antennas, half a wavelength apart, in 16 groups. An `adjacent` group is one line."""
    rng, lab = np.random.default_rng(seed), _lab(16, 4, scheme="simultaneous", groups=16, grouping=grouping)
    air = by_distance(rng, cdist(lab.position_m, lab.position_m), loss_exponent, draws)
    return _scored(rng, Pilots.of(plan(lab)), air, estimators, snr_db)
