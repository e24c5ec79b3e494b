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
from testbed.estimators.bound import information
from testbed.estimators.misfit import Misfit
from testbed.model.arrays import Complex, Real, divide, power
from testbed.model.links import LinkSums

_MOST_STEPS = 50
_MOST_REWEIGHTINGS = 5
# Stop once a step is this small a part of the error that the noise leaves anyway.
SETTLED = 1e-3
# Far from the optimum the cost is not quadratic.
_LONGEST_STEP = 0.7
# Noise alone passes this many variances about once in a million.
_OUTLIER = 14.0
_GROSS = 0.1
_WEIGHTS_SETTLED = 0.005


@dataclass(frozen=True)
class Weighted:
    """Link sums whose noise includes their disagreement, with their SNR [link] against thermal noise alone."""

    sums: LinkSums
    snr: Real

    def slope(self, f: Complex) -> tuple[Complex, Real]:
        """What each link asks of log f_i - log f_j, times its precision, and that precision; [link, subcarrier].

        The first is minus half the cost's gradient, and its variance is the second.
        """
        sums, snr = self.sums, self.snr[:, None]
        f_i, f_j = f[sums.graph.first], f[sums.graph.second]
        size = np.stack([power(f_i), power(f_j)])
        energy, noise, cross = size * sums.energy, size * sums.noise, f_i.conj() * f_j * sums.cross
        scale = divide(sums.count, noise.sum(axis=0)) * snr / (snr + 0.5) / sums.variance_scale
        misfit = divide(energy.sum(axis=0) - 2 * cross.real, noise.sum(axis=0))
        pull = (energy[1] - energy[0] - misfit * (noise[1] - noise[0])) / 2 + 1j * cross.imag
        return scale * pull, scale * energy.mean(axis=0) * snr / (snr + 1)

    def steps(self, f: Complex, reference: int) -> tuple[Complex, Real]:
        """The Gauss-Newton step in log f [antenna, subcarrier], and the cost that it would remove [subcarrier]."""
        graph = self.sums.graph
        pull, precision = self.slope(f)
        gradient = graph.total(pull, -pull)
        gradient[reference] = 0
        step = np.empty_like(gradient)
        for band, laplacian in information(graph, precision, reference):
            parts = np.linalg.solve(laplacian, np.stack([gradient.real[:, band].T, gradient.imag[:, band].T], axis=2))
            step[:, band] = (parts[..., 0] + 1j * parts[..., 1]).T
        return step, np.sum(step.conj() * gradient, axis=0).real


def shortened(step: Complex) -> Complex:
    return step / np.maximum(np.abs(step) / _LONGEST_STEP, 1)


def _descend(weighted: Weighted, f: Complex, reference: int) -> Complex:
    f, moving = f.copy(), np.arange(f.shape[1])
    for _ in range(_MOST_STEPS):
        step, gain = weighted.steps(f[:, moving], reference)
        f[:, moving] *= np.exp(shortened(step))
        if not (unsettled := gain > SETTLED * len(f)).any():
            break
        moving, weighted = moving[unsettled], Weighted(weighted.sums.on(unsettled), weighted.snr)
    return f


def _noise_factor(sums: LinkSums, f: Complex) -> Real:
    """[link, subcarrier], how many times its stated noise each measurement's misfit shows it to have."""
    misfit = Misfit.of(sums, f)
    factor = 1 + misfit.extra_variance(sums.present)[:, None] * misfit.strength / sums.variance_scale
    # Interference may hit a link on a few subcarriers only.
    allowed = factor * (_OUTLIER + 2 * np.maximum(sums.count - 1, 0))
    return np.where(misfit.difference > allowed, misfit.difference, factor)


def robust_fit(sums: LinkSums, reference: int) -> tuple[Complex, Weighted]:
    """f [antenna, subcarrier], and the weights that it was found with."""
    # The average of ratios is a start that no single link can carry off, however loud it is.
    f = averaged_argos(sums, reference)
    # Its own errors are no evidence against a link, so at first only gross disagreement counts.
    rough = Misfit.of(sums, f)
    factor = 1 + np.where((excess := rough.excess()) > _GROSS, excess, 0)[:, None] * rough.strength
    for _ in range(_MOST_REWEIGHTINGS):
        weighted = Weighted(sums.noisier(factor), sums.two_way_snr)
        f = _descend(weighted, f, reference)
        earlier, factor = factor, _noise_factor(sums, f)
        if np.mean(np.abs(np.log(factor / earlier))) < _WEIGHTS_SETTLED:
            break
    return f, weighted


def ml(sums: LinkSums, reference: int) -> Complex:
    return robust_fit(sums, reference)[0]
