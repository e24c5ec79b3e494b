"""The errors that oscillator drift causes when links are sounded at different times."""

from collections import deque

import numpy as np

from testbed.core.arrays import Index, Real, beyond_chance, divide, largest, smallest, some
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.misfit import Misfit
from testbed.core.radio_graph import sensitivity_s

# Fewer steps than this are too often all small by chance.
_FEWEST_STEPS = 8
_SAME_TIME_S = 50e-6
# Noise changes a link of this SNR by half as much as this, at most.
_STEP_RAD, _STEP_SNR = np.radians(35), 30.0


def takes_time(links: Links) -> bool:
    """Whether the links were sounded at different times, as they are in any round of more than two turns."""
    return largest(links.link_time_s) - smallest(links.link_time_s) > _SAME_TIME_S


def within_round_rad(links: Links, misfit: Misfit, rate_rad_s: Real, radio: Index, reference: int) -> Real:
    """[antenna], the phase error that the radios' drift during the round causes in the fit that left `misfit`.

    It is |S w|, with S from `sensitivity_s` and the radios' rates w. There are two estimates of w, and the larger error
    counts. One is `rate_rad_s` [antenna], from the previous round. The other is a least-squares fit to the part of the
    links' phase errors that no coefficients can absorb, used only if it passes a chi-square test.
    """
    graph, middle_s = links.graph, links.link_time_s - links.link_time_s.mean()
    pull, precision = misfit.pull / misfit.sums.noise_span, misfit.precision / misfit.sums.noise_span
    moved_s = sensitivity_s(graph, precision, middle_s, radio, reference)
    strength = graph.total(precision, precision)
    by_steps = moved_s @ divide(np.bincount(radio, strength * rate_rad_s), np.bincount(radio, strength))

    of_radio = np.eye(moved_s.shape[1])[radio]
    left_s = (of_radio[graph.first] - of_radio[graph.second]) * middle_s[:, None]
    left_s -= moved_s[graph.first] - moved_s[graph.second]
    normal, evidence = (left_s.T * precision) @ left_s, left_s.T @ pull.imag
    # The ridge suppresses rates that the loops of links barely determine. The first estimate covers those.
    ridge = 1e-4 * (precision @ middle_s**2) / len(normal) + np.finfo(float).eps ** 2
    rates = np.linalg.solve(normal + ridge * np.eye(len(normal)), evidence)
    shown = beyond_chance(2 * rates @ evidence, len(rates))
    return np.maximum(np.abs(by_steps), np.abs(moved_s @ rates) * shown)


class Wander:
    """Estimates phase drift over a cycle of rounds, from how links between radios change between soundings.

    Each phase step gives an estimate of the variance: step^2 / 2 minus the variance of the measurement noise.
    """

    def __init__(self, graph: Graph, radio: Index) -> None:
        self._ends = np.stack([radio[graph.first], radio[graph.second]], axis=1)
        self._radio = radio
        self._between = self._ends[:, 0] != self._ends[:, 1]
        # Pairs of a link and its estimate of the variance.
        self._steps: deque[tuple[int, float]] = deque(maxlen=max(int(self._between.sum()), _FEWEST_STEPS))
        self._last: tuple[LinkSums, Real] | None = None
        self._graph = graph
        # [2, link], the square of any chain's step in rad^2, before the link's newest sounding and before its last.
        self._chain_steps = np.zeros((2, len(graph.first)))

    def add(self, sums: LinkSums, time_s: Real) -> None:
        """`sums` holds each link's newest sounding, and `time_s` [link] its time."""
        before, self._last = self._last, (sums, time_s)
        if before is None:
            return
        last, last_s = before
        change = sums.change_since(last)
        clear = (sums.two_way_snr > 1) & (last.two_way_snr > 1)
        for link in np.flatnonzero(self._between & clear & (time_s != last_s)):
            step_rad = np.angle(change[link])
            noise = sums.noise_span[link] / sums.rounds[link] / sums.two_way_snr[link]
            self._steps.append((int(link), float(step_rad**2 / 2 - noise)))
        if some(again := (time_s != last_s) & sums.present & last.present):
            changes = sums.cross[again] * last.cross[again].conj()
            # An oscillator moves the whole band of a link between two radios alike, and no link within a radio.
            drift = np.where(self._between[again], np.exp(-1j * np.angle(change[again])), 1)
            size = np.abs(changes)
            squared = divide((size * np.angle(changes * drift[:, None]) ** 2).sum(axis=1), size.sum(axis=1))
            is_step = (squared > _STEP_RAD**2) & (np.minimum(sums.two_way_snr, last.two_way_snr)[again] > _STEP_SNR)
            self._chain_steps[:, again] = squared * is_step, self._chain_steps[0, again]

    @property
    def is_known(self) -> bool:
        return len(self._steps) >= _FEWEST_STEPS or not self._between.any()

    def std_rad(self, reference: int) -> Real:
        """[antenna], the standard deviation of its phase about the mean over a cycle; 0 for the reference.

        The variance is the largest of three means: over its radio's links, over the reference radio's, and over all.
        A chain that has stepped lately may be in either state now, so half the step's square is added at both ends of
        each link that showed it.
        """
        of_steps, others = np.zeros(len(self._radio)), np.arange(len(self._radio)) != reference
        for end in (self._graph.first, self._graph.second):
            np.maximum.at(of_steps, end, self._chain_steps.max(axis=0) / 2)
        of_steps = np.maximum(of_steps, of_steps[reference])
        if not self._steps:
            return np.sqrt(of_steps) * others
        links, of_link = map(np.array, zip(*self._steps, strict=True))
        ends, half, radios = self._ends[links].ravel(), np.repeat(of_link, 2), self._radio.max() + 1
        variance = divide(np.bincount(ends, half, radios), np.bincount(ends, minlength=radios))[self._radio]
        variance = np.maximum(np.maximum(variance, variance[reference]), max(half.mean(), 0))
        return np.sqrt(variance + of_steps) * others
