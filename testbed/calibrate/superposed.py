"""Solves one round of simultaneous pilots with a named estimator, and computes the error bars from `ml`.

    var(log f) = max(misfit / expected misfit, 1) times the Cramér-Rao bound

The expected misfit is one noise variance for each redundant equation on each subcarrier.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.run_config import Method
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.diagnostics.unverified import unchecked_by_pilots
from testbed.estimators.superposed import BY_NAME
from testbed.estimators.superposed.equations import Iterate, log_variance
from testbed.estimators.superposed.ml import ml
from testbed.kernels.sums import LEAST_NOISE

# A receiver is dead below this ratio of received power to noise. Noise alone gives up to 1.
_LEAST_HEARD = 3.0
# A transmitter is dead if its coefficient cannot be told from 0, and the others' can.
_DEAD_VARIANCE, _DEAD_OVER_TYPICAL = 0.25, 10.0


@dataclass(frozen=True)
class SuperposedFit:
    """One round's coefficients from simultaneous pilots, against the antenna `anchor`.

    Attributes:
        best, named: [antenna, subcarrier], by `ml` and by the named estimator; 0 for an antenna that has none.
        variance: The same shape, of log `best` against `anchor`.
        lasting_variance: [antenna], the part of that which noise does not explain, and which may not average out.
        unchecked: [antenna], those that no redundant equation tests.
        residual, excess: As in `Solution`, over all the equations.
    """

    superposed: SuperposedPilots
    anchor: int
    best: Complex
    named: Complex
    variance: Real
    lasting_variance: Real
    unchecked: Mask
    residual: float = 0.0
    excess: float = 0.0

    def as_links(self, f: Complex) -> Links:
        """A star of links on the anchor that gives just these coefficients, each with its `variance`."""
        others = np.delete(np.arange(len(f)), self.anchor)
        ends = np.stack([np.minimum(others, self.anchor), np.maximum(others, self.anchor)])
        channel = divide(f[self.anchor], f[ends]) * (f[others] != 0)
        time_s = self.superposed.time_s[self.superposed.pilots.group[ends[::-1]]]
        noise_span = np.full(len(others), self.superposed.noise_span)
        # A coefficient that the pilots leave undetermined has a variance that would overflow single precision.
        noise_var = np.minimum(power(channel) * self.variance[others] / 2, 1e20)
        return Links.of_round(Graph(len(f), *ends), channel, noise_var, time_s, noise_span)


def solve_superposed(superposed: SuperposedPilots, method: Method) -> SuperposedFit:
    deaf = power(superposed.heard).sum(axis=(0, 2, 3)) <= _LEAST_HEARD * superposed.noise_var.sum(axis=(0, 2, 3))
    fit = _solve(superposed, np.flatnonzero(~deaf), method)
    if deaf.any() and (fit.excess or fit.unchecked[~deaf].any()):
        # An antenna that sends and cannot hear adds to its group's pilot what no equation can take out.
        group = superposed.pilots.group
        return _solve(superposed, np.flatnonzero(~np.isin(group, group[deaf])), method)
    return fit


def _solve(superposed: SuperposedPilots, hears: Index, method: Method) -> SuperposedFit:
    subcarriers, antennas = superposed.heard.shape[:2]
    best, named = np.zeros((2, antennas, subcarriers), dtype=np.complex128)
    variance, lasting = np.zeros(best.shape), np.zeros(antennas)
    unchecked = np.ones(antennas, dtype=bool)
    energy = power(superposed.heard)
    if len(np.unique(superposed.pilots.group[hears])) < 2:
        return SuperposedFit(superposed, method.reference, best, best, variance, lasting, unchecked)
    floor = LEAST_NOISE * energy.mean() * (energy > 0)
    usable = replace(superposed, noise_var=np.maximum(superposed.noise_var, floor)).of(hears)

    trials = [Iterate(part, ml(part, 0)) for part in map(usable.on, usable.bands())]
    f = np.vstack([trial.f for trial in trials])
    # On a copy of each iterate, so that its large cached matrices are freed at once.
    covariance = np.vstack([replace(trial).covariance() for trial in trials])
    relative_var = np.median(divide(np.einsum("kaa->ka", covariance).real, power(f)), axis=0)
    sends = relative_var <= max(_DEAD_VARIANCE, _DEAD_OVER_TYPICAL * np.median(relative_var))
    wanted = (hears == method.reference) & sends
    anchor = int(wanted.argmax() if wanted.any() else relative_var.argmin())
    f[f == 0] = np.finfo(float).eps
    thermal = log_variance(covariance, f, anchor).T

    left, right = np.concatenate([trial.sides(trial.superposed.heard) for trial in trials], axis=1)
    misfit, strength = power(left - right).sum(), (power(left) + power(right)).sum() / 2
    redundancy = usable.pilots.redundant_equations
    expected = max(redundancy, 0) * subcarriers
    factor = max(float(divide(misfit, expected)), 1)
    beyond = max(factor - 1 - 3 / np.sqrt(max(expected / superposed.noise_span, 1)), 0)

    best[hears], variance[hears] = f.T * sends[:, None], factor * thermal
    lasting[hears] = beyond * np.median(thermal, axis=1)
    if (estimator := BY_NAME[method.estimator]) is ml:
        named = best
    else:
        named[hears] = np.vstack([estimator(trial.superposed, anchor) for trial in trials]).T * sends[:, None]
    unchecked[hears] = unchecked_by_pilots(usable.pilots)
    equations = (redundancy + len(hears) - 1) * subcarriers
    return SuperposedFit(
        superposed,
        int(hears[anchor]),
        best,
        named,
        variance,
        lasting,
        unchecked,
        residual=float(divide(misfit, strength)),
        excess=float(divide(beyond * equations, strength)),
    )
