"""Maximum likelihood, with weights that are robust to weak and broken links.

With the channels maximised out, the cost is the sum over links of

    w |f_i y_ij - f_j y_ji|^2 / (|f_i|^2 noise_ij + |f_j|^2 noise_ji)

Three things let it reach the Cramér-Rao bound where alternating maximum likelihood does not:

- w = snr / (snr + 1/2), from the link's power across the band. In a weak link noise multiplies with noise.
- Gauss-Newton steps on log f, whose normal matrix is a graph Laplacian. One step spans any array.
- A link that disagrees with the rest by more than its noise is given that much more variance. So phase jitter
  evens out the weights, and a broken link gets almost none.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.core.arrays import Complex, Real, divide
from testbed.core.link_sums import LinkSums
from testbed.core.misfit import Misfit
from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.weights import Weighted
from testbed.kernels.backend.compiler import Floats

BUILT_IN = {"links": ["ml"]}

_MOST_STEPS = 50
_MOST_REWEIGHTINGS = 5
_GROSS = 0.1
_WEIGHTS_SETTLED, _WEIGHTS_ALIKE, _MISFIT_ALIKE = 0.005, 0.1, 0.5
# Outliers that add up to no more noise variances than this are chance, and move nothing.
_HARMLESS = 16.0


class Fit(Struct, frozen=True):
    """`f` and `variance`, that of log f, are [antenna, subcarrier].

    `variance` is `variance_inflation` times what the weights give.
    `next_jitter` [link] is the jitter for the next round, and `judged` the `Misfit.difference` that it came from.
    """

    f: Complex
    variance: Floats
    weighted: Weighted
    misfit: Misfit
    variance_inflation: float = 1.0
    next_jitter: Real | float = 0.0
    judged: Real | float = 0.0


def _fit(weighted: Weighted, f: Complex, reference: int) -> Fit:
    descent = weighted.descend(f, reference, _MOST_STEPS)
    return Fit(descent.f, descent.variance, weighted, weighted.misfit(descent.f))


def _reweighted(fit: Fit) -> tuple[Real, float]:
    """Each link's jitter as the fit shows it, and how much that would change the weights; 0 if not at all."""
    sums, weighted = fit.weighted.sums, fit.weighted
    strength = divide(fit.misfit.strength, sums.measured) / sums.variance_scale
    jitter = fit.misfit.extra_variance(sums.present)
    change = np.abs(np.log((1 + jitter * strength) / (1 + weighted.jitter * strength)))
    return jitter, float(change.mean()) + (not weighted.shed and fit.misfit.outlying >= _HARMLESS)


def robust_fit(sums: LinkSums, reference: int, last: Fit | None = None, phasor: Complex | None = None) -> Fit:
    """Starting from the `last` round's fit saves most of the work. `phasor` [antenna] is f's rotation since then."""
    # Averaged Argos is a safe start, because no single link can dominate it, however strong.
    start = averaged_argos(sums, reference, carries=1) if last is None or phasor is None else last.f * phasor[:, None]
    weighted = Weighted(sums) if last is None else Weighted(sums, last.next_jitter, last.weighted.shed)
    fit = _fit(weighted, start, reference)
    if (weighted.shed or fit.misfit.outlying < _HARMLESS) and (
        variance_inflation := fit.misfit.variance_inflation()
    ) is not None:
        if variance_inflation == 1 or np.count_nonzero(weighted.jitter):
            return fit
        variance = fit.variance * np.float32(variance_inflation)
        return replace(fit, variance=variance, variance_inflation=variance_inflation)
    if last is not None and weighted.shed:
        if np.all(np.abs(fit.misfit.difference - last.judged) <= _MISFIT_ALIKE * np.maximum(last.judged, sums.rounds)):
            return replace(fit, next_jitter=last.next_jitter, judged=last.judged)
        if (found := _reweighted(fit))[1] < _WEIGHTS_ALIKE:
            return replace(fit, next_jitter=found[0], judged=fit.misfit.difference)

    start = averaged_argos(sums, reference)
    # The start's own errors are no evidence against a link, so at first only gross disagreement counts.
    excess = weighted.misfit(start).excess()
    fit = _fit(Weighted(sums, np.where(excess > _GROSS, excess, 0) * sums.variance_scale), start, reference)
    for _ in range(_MOST_REWEIGHTINGS - 1):
        jitter, change = _reweighted(fit)
        if change < _WEIGHTS_SETTLED:
            break
        fit = _fit(Weighted(sums, jitter, shed=True), fit.f, reference)
    return replace(fit, next_jitter=jitter, judged=fit.misfit.difference)


def ml(sums: LinkSums, reference: int) -> Complex:
    return robust_fit(sums, reference).f
