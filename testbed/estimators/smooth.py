"""Pools the subcarriers before solving.

    log f(frequency) = -j 2 pi frequency delay + a polynomial in frequency

Two terms are a gain, a phase, a gain slope and a delay, which is Vieira et al.'s model; more follow ripple.
conj(y_ij) y_ji does not hold the channel's phase, so it adds up across the band once the delays are known, even
where no subcarrier could be solved alone. The cost and the weights are those of `ml`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from testbed.estimators.bound import log_variance
from testbed.estimators.ml import SETTLED, Weighted, shortened
from testbed.model.arrays import Complex, Real, divide, power
from testbed.model.delay import strongest_delay_s
from testbed.model.links import LinkSums

_LINEAR_TERMS = 2
_MOST_TERMS = 40
_MOST_UNKNOWNS = 3000
_MOST_STEPS = 20
_LEAST_AGREEMENT = 0.5
_SUSPECT = 2.0
# Bias is admitted beyond this many deviations of the noise, and this error in the noise's stated level.
_CHANCE, _MODEL_SLACK = 4.0, 0.1


@dataclass(frozen=True)
class Smoothed:
    """`f` and `variance`, that of log f, are [antenna, subcarrier]; `basis` is [subcarrier, term]."""

    f: Complex
    variance: Real
    basis: Real

    def refit(self, other: Complex) -> Complex:
        """Another estimate [antenna, subcarrier], smoothed after the fact with the same model."""
        ratio = other / self.f
        # An outlier's size and phase both saturate, so that one bad subcarrier cannot carry the fit.
        deviation = np.tanh(np.log(np.abs(ratio))) + 1j * np.sin(np.angle(ratio))
        return self.f * np.exp(deviation @ self.basis @ self.basis.T)


def _basis(frequency_hz: Real, terms: int) -> Real:
    """Polynomials [subcarrier, term], orthonormal on these frequencies. The recurrence stays exact over gaps."""
    x = (frequency_hz - frequency_hz.mean()) / np.ptp(frequency_hz)
    basis = np.full((len(x), terms), len(x) ** -0.5)
    for term in range(1, terms):
        column = x * basis[:, term - 1]
        for _ in range(2):
            column = column - basis[:, :term] @ (basis[:, :term].T @ column)
        basis[:, term] = column / np.linalg.norm(column)
    return basis


def _delays_and_phases(weighted: Weighted, frequency_hz: Real, reference: int) -> Complex:
    """A start [antenna, subcarrier]: each antenna in turn against all those placed, the best connected first."""
    sums, graph = weighted.sums, weighted.sums.graph
    cross = sums.cross * (weighted.snr / (weighted.snr + 0.5))[:, None]
    strength = np.abs(cross).sum(axis=1)
    f = np.zeros((graph.antennas, len(frequency_hz)), dtype=np.complex128)
    f[reference] = 1

    def place(antenna: int) -> None:
        first, second = graph.first == antenna, graph.second == antenna
        pooled = np.sum(cross[first] * f[graph.second[first]], axis=0)
        pooled += np.sum(cross[second].conj() * f[graph.first[second]], axis=0)
        ramp = np.exp(-2j * np.pi * frequency_hz * strongest_delay_s(pooled, frequency_hz))
        f[antenna] = ramp * np.exp(1j * np.angle(np.vdot(ramp, pooled)))

    for _ in range(graph.antennas - 1):
        placed = f[:, 0] != 0
        pull = graph.total(strength * placed[graph.second], strength * placed[graph.first])
        place(int(np.where(placed, -1, pull).argmax()))
    for antenna in range(graph.antennas):
        place(antenna)
    return f / f[reference]


class _Pooled:
    """The normal equations of the polynomials' coefficients, ordered by term and then by antenna."""

    def __init__(self, weighted: Weighted, basis: Real, f: Complex, reference: int) -> None:
        graph, (subcarriers, terms) = weighted.sums.graph, basis.shape
        self._basis, self._free = basis, np.arange(graph.antennas) != reference
        pull, precision = (part / weighted.sums.noise_span[:, None] for part in weighted.slope(f))
        blocks = precision @ (basis[:, :, None] * basis[:, None]).reshape(subcarriers, -1)
        normal = graph.matrices(graph.total(blocks, blocks), -blocks)[:, self._free][:, :, self._free]
        size = terms * (graph.antennas - 1)
        normal = normal.reshape(terms, terms, *normal.shape[1:]).transpose(0, 2, 1, 3).reshape(size, size)
        # The ridge keeps an antenna with no link, or none on part of the band, solvable.
        self._factor = linalg.cholesky(normal + np.diag(1e-10 * np.diag(normal) + 1e-6), lower=True)
        gradient = (graph.total(pull, -pull)[self._free] @ basis).T.ravel()
        self._whitened = linalg.solve_triangular(self._factor, gradient, lower=True)

    def gains(self) -> Real:
        """[term], the cost that each further term would remove. Noise alone gives 1 for each antenna."""
        return power(self._whitened).reshape(self._basis.shape[1], -1).sum(axis=1)

    def step(self) -> Complex:
        solved = linalg.solve_triangular(self._factor, self._whitened, lower=True, trans="T")
        step = np.zeros((len(self._free), len(self._basis)), dtype=np.complex128)
        step[self._free] = (self._basis @ solved.reshape(self._basis.shape[1], -1)).T
        return step

    def variance(self) -> Real:
        terms = self._basis.shape[1]
        covariance = linalg.cho_solve((self._factor, True), np.eye(len(self._factor)))
        own = np.einsum("paqa->apq", covariance.reshape(terms, -1, terms, len(self._factor) // terms))
        variance = np.zeros((len(self._free), len(self._basis)))
        variance[self._free] = np.sum((self._basis @ own) * self._basis, axis=2)
        return variance


def _agreement(weighted: Weighted, f: Complex) -> float:
    """How much of the worst antenna's signal adds up in phase under f: 1 if all, and 0 if f is unrelated.

    Where the SNR is low, a wrong model leaves no more misfit than the noise does, and only this shows it.
    """
    sums, graph = weighted.sums, weighted.sums.graph
    in_phase = np.sum(sums.cross * np.exp(-1j * np.angle(f[graph.first] / f[graph.second])), axis=1).real
    signal = np.sqrt(sums.energy.prod(axis=0)).sum(axis=1) * weighted.snr / (weighted.snr + 1)
    total = graph.total(signal, signal)
    return float(np.min(graph.total(in_phase, in_phase)[total > 0] / total[total > 0]))


def for_pooling(thermal: LinkSums, weighted: Weighted) -> Weighted:
    """A link that disagrees more than the rest may be wrong the same way across the band, so it counts once."""
    sums = weighted.sums
    inflation = divide(thermal.energy.sum(axis=(0, 2)), sums.energy.sum(axis=(0, 2)))
    suspect = inflation > _SUSPECT * np.median(inflation[sums.present])
    return Weighted(replace(sums, noise_span=np.where(suspect, sums.cross.shape[1], sums.noise_span)), weighted.snr)


def smooth_fit(weighted: Weighted, frequency_hz: Real, reference: int, linear: bool = False) -> Smoothed | None:
    """With two terms if `linear`, or else as many as pay their way. None if the coefficients are not smooth."""
    sums = weighted.sums
    free, span = sums.graph.antennas - 1, np.median(sums.noise_span[sums.present])
    distinct = len(np.unique(frequency_hz[sums.count.any(axis=0)]))
    if distinct <= _LINEAR_TERMS:
        return None
    most = max(_LINEAR_TERMS, int(min(_MOST_TERMS, _MOST_UNKNOWNS / free, 0.75 * distinct / span)))
    basis = _basis(frequency_hz, most)

    def descend(f: Complex, terms: int) -> tuple[Complex, _Pooled]:
        for _ in range(_MOST_STEPS):
            pooled = _Pooled(weighted, basis[:, :terms], f, reference)
            step = pooled.step()
            # One factor for each antenna, so that the result stays a polynomial.
            f = f * np.exp(step * divide(np.abs(shortened(step)).max(axis=1), np.abs(step).max(axis=1))[:, None])
            if pooled.gains().sum() < SETTLED * free:
                break
        return f, pooled

    f, pooled = descend(_delays_and_phases(weighted, frequency_hz, reference), used := _LINEAR_TERMS)
    if linear:
        return Smoothed(f, pooled.variance(), basis[:, :used])
    while used < most:
        # A term lowers the error when it removes twice what noise would. The margin is for chance.
        worth = np.cumsum(_Pooled(weighted, basis, f, reference).gains()[used:] - 2 * free)
        if worth.max() < 3 + np.sqrt(free):
            break
        used += int(worth.argmax()) + 1
        f, pooled = descend(f, used)

    # What the subcarriers still ask for, each by itself, is noise if the model is right and bias if not.
    asked = weighted.steps(f, reference)[1].sum() / (free * distinct)
    noise_asks = max(1 - used * span / distinct, 0)
    if asked > noise_asks + 1 or _agreement(weighted, f) < _LEAST_AGREEMENT:
        return None
    bias_share = max(asked - noise_asks - _CHANCE * np.sqrt(span / (free * distinct)) - _MODEL_SLACK, 0)
    variance = pooled.variance()
    if bias_share:
        variance += bias_share * log_variance(sums.graph, weighted.slope(f)[1], reference)
    return Smoothed(f, variance, basis[:, :used])
