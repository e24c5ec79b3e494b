"""Smoothing: fits one model of each coefficient to all the subcarriers together.

    log f(frequency) = -j 2 pi frequency delay + a complex polynomial in frequency

Two terms give a gain, a phase, a gain slope and a delay, which is Vieira et al.'s model; further terms follow ripple.
conj(y_ij) y_ji does not depend on the channel's phase, so it adds coherently across the band once the delays are known,
even where no subcarrier could be solved alone. The cost and the weights are those of `ml`.

With the polynomials b(k) on subcarrier k, and antenna a's block C_a of the inverse normal matrix, the error is

    var(log f_a(k)) = b(k)^T C_a b(k) + bias_share v_a(k)

v is the variance without smoothing. `bias_share` is the misfit that the model leaves beyond noise, in units of v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from testbed.core.arrays import Complex, Real, divide
from testbed.core.delay import strongest_delay_s
from testbed.core.graph import Graph
from testbed.core.misfit import Misfit
from testbed.estimators.ml import Fit
from testbed.kernels.backend.compiler import Floats
from testbed.kernels.likelihood import LONGEST_STEP, SETTLED

_LINEAR_TERMS = 2
_MOST_TERMS = 40
_MOST_UNKNOWNS = 3000
_MOST_STEPS = 20
_LEAST_AGREEMENT = 0.5
_SUSPECT = 2.0
# Misfit counts as bias beyond this many standard deviations of the noise, plus this error in the stated noise level.
_CHANCE, _MODEL_SLACK = 4.0, 0.1
# The normal equations are reused while the links' precisions keep their shape to this share and level to this factor.
_SAME_LINKS, _SAME_ORDER = 0.2, 2.5


@dataclass(frozen=True)
class Smoothed:
    """`f` and `variance`, that of log f, are [antenna, subcarrier]; `basis` is [subcarrier, term]."""

    f: Complex
    variance: Real
    basis: Real

    def refit(self, other: Complex) -> Complex:
        """Smooths another estimator's result [antenna, subcarrier] with the same polynomials."""
        ratio = other / self.f
        # Gain and phase deviations are both limited, so that one bad subcarrier cannot dominate the fit.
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


def _trust(misfit: Misfit, noise_share: float) -> Real:
    """A weight [link] up to 1, lower for a link that is weak or disagrees with the rest."""
    snr = misfit.sums.two_way_snr
    return divide(misfit.weight, misfit.precision) * divide(snr, snr + noise_share)


def _delays_and_phases(misfit: Misfit, frequency_hz: Real, reference: int) -> Complex:
    """A starting f [antenna, subcarrier]: each antenna's delay and phase against those found, best connected first."""
    graph, cross = misfit.sums.graph, misfit.sums.cross * _trust(misfit, 0.5)[:, None]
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

    def __init__(self, graph: Graph, precision: Floats, basis: Real, reference: int) -> None:
        subcarriers, terms = basis.shape
        self.precision, self._basis, self._free = precision, basis, np.arange(graph.antennas) != reference
        blocks = precision @ (basis[:, :, None] * basis[:, None]).reshape(subcarriers, -1)
        normal = graph.matrices(graph.total(blocks, blocks), -blocks)[:, self._free][:, :, self._free]
        size = terms * (graph.antennas - 1)
        normal = normal.reshape(terms, terms, *normal.shape[1:]).transpose(0, 2, 1, 3).reshape(size, size)
        # The ridge keeps an antenna with no link, or none on part of the band, solvable.
        self._factor = linalg.cholesky(normal + np.diag(1e-10 * np.diag(normal) + 1e-6), lower=True, check_finite=False)

    def _solved(self, sides: Real, transposed: int) -> Real:
        return linalg.lapack.dtrtrs(self._factor, sides, lower=1, trans=transposed)[0]

    def whitened(self, gradient: Complex) -> Real:
        """The gradient as [unknown, re or im]. Each square is the cost that it would remove: 1/2 from noise alone."""
        by_term = (gradient[self._free] @ self._basis).T.ravel()
        return self._solved(by_term.view(np.float64).reshape(-1, 2), 0)

    def step(self, whitened: Real) -> Complex:
        solved = np.ascontiguousarray(self._solved(whitened, 1)).reshape(self._basis.shape[1], -1)
        step = np.zeros((len(self._free), len(self._basis)), dtype=np.complex128)
        step[self._free] = (self._basis @ solved).view(np.complex128).T
        return step

    @cached_property
    def variance(self) -> Real:
        terms = self._basis.shape[1]
        covariance = linalg.cho_solve((self._factor, True), np.eye(len(self._factor)))
        own = np.einsum("paqa->apq", covariance.reshape(terms, -1, terms, len(self._factor) // terms))
        variance = np.zeros((len(self._free), len(self._basis)))
        variance[self._free] = np.sum((self._basis @ own) * self._basis, axis=2)
        return variance


def _agreement(misfit: Misfit, f: Complex) -> float:
    """The coherence of the worst antenna's links after calibration with f: 1 if perfect, and 0 if f is unrelated.

    Where the SNR is low, a wrong model leaves no more misfit than the noise does, and only this shows it.
    """
    sums, graph = misfit.sums, misfit.sums.graph
    in_phase = np.sum(sums.cross * np.exp(-1j * np.angle(f[graph.first] / f[graph.second])), axis=1).real * _trust(
        misfit, 0
    )
    signal = np.sqrt(sums.energy.prod(axis=0)).sum(axis=1) * _trust(misfit, 1)
    total = graph.total(signal, signal)
    return float(np.min(graph.total(in_phase, in_phase)[total > 0] / total[total > 0]))


def pooling_span(misfit: Misfit) -> Real:
    """[link], how many subcarriers count as one independent measurement.

    A link that disagrees more than the rest may be wrong the same way across the band, so it counts once.
    """
    sums, inflation = misfit.sums, divide(misfit.precision, misfit.weight)
    if inflation.max() <= _SUSPECT:
        return sums.noise_span
    return np.where(inflation > _SUSPECT * np.median(inflation[inflation > 0]), sums.subcarriers, sums.noise_span)


def _stepped(f: Complex, step: Complex) -> Complex:
    # One factor for each antenna, so that the result stays a polynomial.
    return f * np.exp(step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1))


@dataclass(frozen=True)
class _Model:
    """A result, the normal equations that gave it, and its bias in units of the unsmoothed variance."""

    smoothed: Smoothed
    pooled: _Pooled
    reference: int
    bias_share: float


class Smoother:
    """Fits two terms if `linear`, or else as many as lower the error. It reuses its model from round to round."""

    def __init__(self, frequency_hz: Real, linear: bool = False) -> None:
        self._frequency_hz, self._linear = frequency_hz, linear
        self._model: _Model | None = None
        self._distinct, self._span, self._failures = 0, 1.0, 0

    def fit(self, fit: Fit, reference: int, phasor: Complex | None = None) -> Smoothed | None:
        """None if the coefficients are not smooth. `phasor` [antenna] is their rotation since the last call."""
        last, self._model = self._model, None
        self._failures = 0 if phasor is None else self._failures
        share = 1 / pooling_span(fit.misfit) / fit.variance_inflation
        if last is not None and phasor is not None and last.reference == reference:
            self._model = self._followed(last, fit, share, phasor)
        # Choosing a model takes as long as many rounds, and seldom works after a failure, so retries back off.
        if self._model is None and self._failures & (self._failures - 1) == 0:
            self._model = self._chosen(fit, share, reference)
        self._failures = 0 if self._model else self._failures + 1
        return None if self._model is None else self._model.smoothed

    def _followed(self, last: _Model, fit: Fit, share: Real, phasor: Complex) -> _Model | None:
        f: Complex = last.smoothed.f * phasor[:, None]
        pooled = last.pooled
        for _ in range(_MOST_STEPS):
            gradient, precision = fit.weighted.slope(f, share)
            gain = float(precision.sum() / pooled.precision.sum())
            unlike = np.abs(precision - gain * pooled.precision).sum() / precision.sum()
            if not (1 / _SAME_ORDER < gain < _SAME_ORDER and unlike < _SAME_LINKS):
                return None
            whitened = pooled.whitened(gradient / gain)
            f = _stepped(f, pooled.step(whitened))
            # The error left after a step is the step's size times the relative error of the reused equations.
            if gain * np.sum(whitened**2) * (unlike**2 + 1e-4) < 10 * SETTLED * len(whitened):
                model = self._judged(fit, f, pooled, last.smoothed.basis, last.reference, gain)
                return model if model and model.bias_share <= 1.5 * last.bias_share + _MODEL_SLACK else None
        return None

    def _chosen(self, fit: Fit, share: Real, reference: int) -> _Model | None:
        sums, frequency_hz = fit.weighted.sums, self._frequency_hz
        free, span = sums.graph.antennas - 1, float(np.median(pooling_span(fit.misfit)[sums.present]))
        self._distinct, self._span = len(np.unique(frequency_hz[sums.count.any(axis=0)])), span
        if self._distinct <= _LINEAR_TERMS:
            return None
        most = max(_LINEAR_TERMS, int(min(_MOST_TERMS, _MOST_UNKNOWNS / free, 0.75 * self._distinct / span)))
        basis = _basis(frequency_hz, most)

        def equations(f: Complex, terms: int) -> tuple[_Pooled, Real]:
            gradient, precision = fit.weighted.slope(f, share)
            pooled = _Pooled(sums.graph, precision, basis[:, :terms], reference)
            return pooled, pooled.whitened(gradient)

        def descend(f: Complex, terms: int) -> tuple[Complex, _Pooled]:
            for _ in range(_MOST_STEPS):
                pooled, whitened = equations(f, terms)
                f = _stepped(f, pooled.step(whitened))
                if np.sum(whitened**2) < SETTLED * free:
                    break
            return f, pooled

        f, pooled = descend(_delays_and_phases(fit.misfit, frequency_hz, reference), used := _LINEAR_TERMS)
        while used < most and not self._linear:
            # A term lowers the error when it removes twice what noise would. The margin is for chance.
            worth = np.cumsum(np.sum(equations(f, most)[1].reshape(most, -1) ** 2, axis=1)[used:] - 2 * free)
            if worth.max() < 3 + np.sqrt(free):
                break
            used += int(worth.argmax()) + 1
            f, pooled = descend(f, used)
        if not self._linear and _agreement(fit.misfit, f) < _LEAST_AGREEMENT:
            return None
        return self._judged(fit, f, pooled, basis[:, :used], reference)

    def _judged(
        self, fit: Fit, f: Complex, pooled: _Pooled, basis: Real, reference: int, gain: float = 1
    ) -> _Model | None:
        """Adds the model's bias to its variance, or returns None if the bias exceeds the unsmoothed variance.

        The bias is the cost that one unsmoothed step from f would remove, less what noise alone explains.
        """
        if self._linear:
            return _Model(Smoothed(f, pooled.variance / gain, basis), pooled, reference, 0.0)
        alone, samples = fit.weighted.descend(f, reference, 1), (len(f) - 1) * self._distinct
        asked, noise_asks = (
            alone.asked.sum() / samples / fit.variance_inflation,
            max(1 - basis.shape[1] * self._span / self._distinct, 0),
        )
        if asked > noise_asks + 1:
            return None
        bias_share = max(float(asked - noise_asks - _CHANCE * np.sqrt(self._span / samples) - _MODEL_SLACK), 0)
        return _Model(
            Smoothed(f, pooled.variance / gain + bias_share * fit.variance, basis), pooled, reference, bias_share
        )
