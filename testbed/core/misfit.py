"""How far calibrated links are from reciprocal, and what error that implies.

With g_ij = f_i y_ij, a calibrated link has g_ij = g_ji but for noise. A link's residual is

    2 |g_ij - g_ji|^2 / (|g_ij|^2 + |g_ji|^2)

with both parts summed over rounds and subcarriers. In units of the noise, the numerator's sum D (`difference`) has a
mean of about one for each measurement, so for R measurements with n independent samples the link's excess is

    excess = max(D - R - 4 R / sqrt(n), 0) / strength

Misfit beyond the noise enters the error bars in one of two ways. If all links show about the same, the fit's variance
is multiplied by `variance_inflation`. Otherwise `extra_variance` is added to each link's own, and the fit is repeated.
"""

import math
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.core.arrays import Complex, Mask, Real, divide, median
from testbed.core.link_sums import LinkSums
from testbed.kernels import judging
from testbed.kernels.judging import tail
from testbed.kernels.sums import LEAST_NOISE

# A noise level from fewer redundant measurements than this is too often far below the truth.
_FEWEST_SPARE = 2.5
_PRIOR_SAMPLES = 4
# With fewer links than this, one broken link can move the median.
_FEWEST_FOR_MEDIAN = 3
_CHANCE_OF_MEDIAN = 6.0


def _median_over_mean(samples: Real) -> Real:
    """The median over the mean of the summed power of this many complex Gaussian samples (Wilson and Hilferty)."""
    return (1 - 1 / (9 * samples)) ** 3


class Misfit(Struct, frozen=True):
    """What a set of coefficients leaves unexplained. Each array is [link], summed over the band.

    Attributes:
        difference, strength: |g_ij - g_ji|^2 and |g|^2, in noise variances.
        residual: The first over the second.
        pull, precision: The link's correction to log f_i - log f_j times its precision, and that precision (one over
            the variance), from its noise alone.
        weight: Its precision in the fit, which also allows for jitter.
        outlying: The total misfit, in variances, of single subcarriers beyond the fit's threshold for outliers.
    """

    sums: LinkSums
    difference: Real
    strength: Real
    residual: Real
    pull: Complex
    precision: Real
    weight: Real
    outlying: float

    def held_out(self, reference: int, heard: Mask) -> tuple[float | None, Real]:
        """Leave-one-out validation: the mean residual, and `excess` [link], with each link left out of the fit.

        A fit absorbs a share h (the leverage) of a link's error, so no refit is needed:

            held-out misfit = scatter + (difference - scatter) / (1 - h)^2

        The scatter between the link's rounds does not depend on the fit. The mean is over the `heard` links that other
        links can replace, and is None without any.
        """
        leverage, excess = self.sums.graph.pattern.leverage(self.weight, reference), self.excess()
        total, count = judging.hold_out(leverage, self.difference, self.sums.scatter, self.residual, heard, excess)
        return total / count if count else None, excess

    def without(self, links: Mask | None) -> "Misfit":
        """A copy in which `links` [link] are no evidence of jitter or drift."""
        return self if links is None else replace(self, pull=self.pull * ~links, precision=self.precision * ~links)

    def variance_inflation(self) -> float | None:
        """The observed over the stated variance of the links' ratios, or None if noise cannot explain some link.

            sum(difference - scatter) / (redundant fraction * variance_scale * measurements)

        It is reduced by two standard deviations, and is at least 1. After many rounds it may be well over 1, because a
        small share of the noise is the same in every round and does not average.
        """
        sums = self.sums
        explained, lasting, measured, samples = judging.loudness(
            self.difference, sums.scatter, sums.rounds, sums.measured, sums.noise_span
        )
        if not explained:
            return None
        if (redundancy := self.redundant_fraction(sums.present)) < 1e-6 or not measured:
            return 1.0
        return max(
            lasting / (redundancy * sums.variance_scale * measured) / (1 + 2 / math.sqrt(redundancy * samples)), 1
        )

    def redundant_fraction(self, links: Mask) -> float:
        """The share of links beyond those that the fit can match exactly."""
        linked = self.sums.graph.degree(links)
        return 1 - (int(np.count_nonzero(linked)) - 1) / max(int(np.count_nonzero(links)), 1)

    def _expected(self, links: Mask) -> Real:
        """[link], the sum of `difference` that noise alone would leave."""
        absorbed = self.sums.variance_scale * (1 - self.redundant_fraction(links))
        return np.maximum(self.sums.rounds - absorbed * self.sums.measured, 0)

    def _samples(self, per_link: Real) -> Real:
        return np.maximum(per_link / self.sums.noise_span, 1)

    def noise_factor(self) -> float | None:
        """The median of difference / expected: the true over the stated noise. None with too little redundancy."""
        expected = self._expected(self.sums.present)
        telling = expected > 1e-6
        if expected.sum() < _FEWEST_SPARE:
            return None
        # The median is robust to a broken link.
        median_over_mean = _median_over_mean(self._samples(self.sums.rounds)[telling])
        factor = median(self.difference[telling] / expected[telling] / median_over_mean)
        return max(float(factor), LEAST_NOISE * float(divide(self.strength, self.sums.rounds).max()))

    def excess(self) -> Real:
        """[link], the residual that noise cannot account for, even at four standard deviations."""
        found = np.empty(len(self.difference))
        judging.excess(self.difference, self.strength, self.sums.rounds, self.sums.noise_span, found)
        return found

    def extra_variance(self, heard: Mask) -> Real:
        """[link], the variance, beyond that of the noise, of the ratio that a link gives over all its rounds.

        What varies from round to round averages down; what persists does not. The fit follows a strong
        link and so hides its error, so no link is taken to be better than the typical one.
        """
        if not heard.any():
            return np.zeros(len(heard))
        sums, redundancy = self.sums, self.redundant_fraction(heard)
        scatter = sums.scatter
        rounds, subcarriers = sums.rounds, sums.measured
        # Of a link's rounds, one's worth of noise goes into its ratio, and the rest into the scatter.
        in_ratio = sums.variance_scale * subcarriers
        in_scatter = np.maximum(rounds - in_ratio, 0)

        # The fit absorbs part of a link's error, but next to none of a weak link's, so noise is allowed in full.
        lasting = _Disagreement(self, heard, self.difference - scatter, in_ratio, np.ones(len(heard)))
        passing = _Disagreement(self, heard, scatter, in_scatter, divide(in_scatter, subcarriers))
        averaged = divide(in_ratio, in_scatter * (in_scatter > 1e-6))
        usual = np.maximum(divide(lasting.usual(), np.float64(redundancy)), passing.usual() * averaged)
        return usual + np.maximum(
            divide(lasting.beyond(usual * redundancy), np.float64(redundancy)),
            passing.beyond(divide(usual, averaged)) * averaged,
        )


class _Disagreement(Struct, frozen=True, dict=True):
    """Misfit that persists, or misfit that varies between rounds: as `found`, and as `expected` from noise [link]."""

    misfit: Misfit
    heard: Mask
    found: Real
    expected: Real
    rounds: Real

    @cached_property
    def samples(self) -> Real:
        return self.misfit._samples(self.rounds * self.misfit.sums.measured)

    def usual(self) -> Real:
        """[link], the median extra variance of all links, or of either antenna's if larger: radios cause jitter."""
        graph, heard = self.misfit.sums.graph, self.heard

        def unexplained(links: Real | float) -> Real:
            beyond = divide(self.found - self.expected * (1 + 4 / np.sqrt(self.samples * links)), self.misfit.strength)
            # Jitter is in phase alone, so each sample has one degree of freedom, and a long tail.
            return beyond / _median_over_mean(self.samples / 2)

        degree = graph.degree(heard)
        fewest = np.maximum(np.minimum(degree[graph.first], degree[graph.second]), 1)
        own = graph.median(unexplained(fewest), heard) * (degree >= _FEWEST_FOR_MEDIAN)
        overall = max(median(unexplained(float(heard.sum()))[heard]), 0)
        own = np.where(own > overall * (1 + _CHANCE_OF_MEDIAN / np.sqrt(np.maximum(degree, 1))), own, overall)
        return np.maximum(own[graph.first], own[graph.second])

    def beyond(self, usual: Real) -> Real:
        """[link], the variance that a link shows on top of `usual` [link]."""
        samples = self.samples
        # Jitter may be common to the band, and then has only one sample a round.
        allowed = self.expected * tail(samples) + usual * self.misfit.strength * tail(np.maximum(self.rounds, 1))
        # One or two samples say little of a link's own variance, so it is drawn towards the usual one.
        return divide(np.maximum(self.found - allowed, 0), self.misfit.strength) * samples / (samples + _PRIOR_SAMPLES)
