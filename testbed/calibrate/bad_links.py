"""Finds single links that must not count: those of pure noise, those that the fit has shed, and those that leak.

`outliers` does the same for whole antennas.
"""

import numpy as np

from testbed.core.arrays import Mask, Real, divide, largest, some
from testbed.core.link_sums import LinkSums
from testbed.core.misfit import Misfit
from testbed.core.solution import Solution
from testbed.estimators.ml import ml
from testbed.estimators.weights import Weighted
from testbed.kernels.judging import tail

# Two directions that have nothing in common leave a residual of 2, and less in a fit that includes them.
_UNRELATED, _SUSPECT = 1.4, 0.5
# A link under one of these SNRs may be understated noise, if links _STRONGER times that SNR join its antennas.
_WEAK_SNRS, _STRONGER = (1.0, 3.0, 10.0), 10.0
# A shed link has kept under this share of its weight, and the fit absorbs under this share of its error.
_SHED = 0.1
# Its excess is over -30 dB, and _STANDS_OUT times that of the median link of both its antennas.
_LEAST_EXCESS, _STANDS_OUT = 1e-3, 25.0
_FEWEST_LINKS = 3


def only_noise(misfit: Misfit, reference: int) -> Mask | None:
    """[link], weak links whose two directions are unrelated; None if there is none.

    Noise that is stronger than stated passes for signal, and would then count as non-reciprocity of the antennas. A
    link is dropped only where much stronger links join its antennas, and those can then show a real fault.
    """
    if largest(misfit.residual) < _SUSPECT or not some(
        suspect := (misfit.residual >= _SUSPECT) & (misfit.excess() > 0)
    ):
        return None
    sums, graph, snr = misfit.sums, misfit.sums.graph, misfit.sums.two_way_snr
    spare = np.zeros(len(snr), dtype=bool)
    for weak in _WEAK_SNRS:
        part = graph.components(snr > _STRONGER * weak)
        spare |= (snr < weak) & (part[graph.first] == part[graph.second])
    if not some(suspect := suspect & spare):
        return None
    # Many such links bend the fit towards themselves, so they are judged by a fit without them.
    noise = suspect & (Weighted(sums).misfit(ml(sums.only(~spare), reference)).residual >= _UNRELATED)
    return noise if some(noise) else None


def shed_links(misfit: Misfit, reference: int) -> Mask | None:
    """[link], those that the robust fit has given next to no weight because they alone disagree; None if none.

    An error that most of an antenna's links share is jitter or drift, and has to stay in the error bars.
    """
    graph, present, excess = misfit.sums.graph, misfit.sums.present, misfit.excess()
    if not some(shed := (misfit.weight < _SHED * misfit.precision) & (excess > _LEAST_EXCESS)):
        return None
    usual = np.where(graph.degree(present) >= _FEWEST_LINKS, graph.median(excess, present), np.inf)
    if not some(shed := shed & (excess > _STANDS_OUT * np.maximum(usual[graph.first], usual[graph.second]))):
        return None
    part = graph.components(present & ~shed)
    shed &= (part[graph.first] == part[graph.second]) & (graph.pattern.leverage(misfit.weight, reference) < _SHED)
    return shed if some(shed) else None


def board_leakage(sums: LinkSums, inside: Mask, between: Solution) -> Real:
    """[link], the excess of each link `inside` [link] a radio that the links between radios contradict, or else 0.

    Leakage on the board bypasses part of each chain, so it is not reciprocal. Such links are often an array's
    strongest, and a fit that has them may follow them. So they are tested against `between`, the fit without them:

        excess > 2 tail(n) (var(log f_i) + var(log f_j)) + 25 (median excess of either antenna's other links)

    n is the number of independent noise samples across the band. Loops of those other links must join both antennas.
    """
    graph, heard, fitted = sums.graph, between.heard, between.misfit.sums
    if not some(heard) or not some(known := np.isfinite(between.relative_std)):
        return np.zeros(len(inside))
    # If the noise level was estimated, the fit's sums hold the estimate as their scale.
    scaled = sums.noisier(1 / largest(fitted.scale))
    excess = Weighted(scaled).misfit(np.where(known, between.coefficient, 1)).excess()
    variance = divide(np.where(known, between.relative_std**2, 0).sum(axis=1), known.sum(axis=1))
    usual, i, j = graph.median(between.misfit.excess(), heard), graph.first, graph.second
    allowed = 2 * tail(np.maximum(sums.measured / sums.noise_span, 1)) * (variance[i] + variance[j])
    allowed += _STANDS_OUT * np.maximum(usual[i], usual[j])
    part = graph.components(heard & ~graph.bridges(heard))
    return excess * (inside & (part[i] == part[j]) & (excess > allowed))
