"""Maximum likelihood, with each link counted for what it is worth.

With the channels maximised out, the cost is the sum over links of

    w |f_i y_ij - f_j y_ji|^2 / (|f_i|^2 noise_ij + |f_j|^2 noise_ji)

Three things take it to the bound where alternating steps stay short of it:

- w = snr / (snr + 1/2), from the link's power across the band. In a weak link noise multiplies with noise.
- Gauss-Newton steps on log f, whose normal matrix is a graph Laplacian. They cross any array in one step.
- A link that disagrees with the rest by more than its noise is given that much more variance. So phase jitter
  levels the weights, and a broken link is shed.
"""

from dataclasses import dataclass

import numpy as np

from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.misfit import Misfit
from testbed.estimators.sums import LinkSums
from testbed.estimators.weights import Weighted
from testbed.kernels.running import Floats
from testbed.model.arrays import Complex, divide

_MOST_STEPS = 50
_MOST_REWEIGHTINGS = 5
_GROSS = 0.1
_WEIGHTS_SETTLED = 0.005
# Outliers that add up to no more noise variances than this are chance, and move nothing.
_HARMLESS = 16.0


@dataclass(frozen=True)
class Fit:
    """`f` and `variance`, that of log f, are [antenna, subcarrier]."""

    f: Complex
    variance: Floats
    weighted: Weighted
    misfit: Misfit


def _fit(weighted: Weighted, f: Complex, reference: int) -> Fit:
    descent = weighted.descend(f, reference, _MOST_STEPS)
    return Fit(descent.f, descent.variance, weighted, weighted.misfit(descent.f))


def robust_fit(sums: LinkSums, reference: int, near: Complex | None = None) -> Fit:
    """`near` [antenna, subcarrier] is a start, such as the round before."""
    # The average of ratios is a start that no single link can carry off, however loud it is.
    start = averaged_argos(sums, reference, carries=1) if near is None else near
    fit = _fit(Weighted(sums), start, reference)
    if fit.misfit.is_noise() and fit.misfit.outlying < _HARMLESS:
        return fit

    start = averaged_argos(sums, reference)
    # Its own errors are no evidence against a link, so at first only gross disagreement counts.
    excess = fit.weighted.misfit(start).excess()
    jitter = np.where(excess > _GROSS, excess, 0)
    fit = _fit(Weighted(sums, jitter * sums.variance_scale), start, reference)
    for _ in range(_MOST_REWEIGHTINGS - 1):
        strength = divide(fit.misfit.strength, sums.measured) / sums.variance_scale
        jitter = fit.misfit.extra_variance(sums.present)
        change = np.log((1 + jitter * strength) / (1 + fit.weighted.jitter * strength))
        if np.abs(change).mean() < _WEIGHTS_SETTLED and (fit.weighted.shed or fit.misfit.outlying < _HARMLESS):
            break
        fit = _fit(Weighted(sums, jitter, shed=True), fit.f, reference)
    return fit


def ml(sums: LinkSums, reference: int) -> Complex:
    return robust_fit(sums, reference).f
