"""What the oscillators' drift does to links that are sounded at different times."""

from collections import deque

import numpy as np

from testbed.estimators.bound import information
from testbed.model.arrays import Index, Real, divide
from testbed.model.links import Graph, Links, LinkSums

# Fewer steps than this are too often all small by chance.
_FEWEST_STEPS = 8


def sensitivity_s(graph: Graph, precision: Real, middle_s: Real, radio: Index, reference: int) -> Real:
    """[antenna, radio]: when a radio's coefficients turn at w rad/s, an antenna's estimate is off by w times this.

    `precision` and `middle_s` are [link], the second the time halfway between its directions, counted from the
    moment that the estimate describes. `radio` is [antenna].
    """
    pull, push = np.zeros((graph.antennas, radio.max() + 1)), precision * middle_s
    for end, sign in ((graph.first, 1), (graph.second, -1)):
        np.add.at(pull, (end, radio[graph.first]), sign * push)
        np.add.at(pull, (end, radio[graph.second]), -sign * push)
    pull[reference] = 0
    ((_, laplacian),) = information(graph, precision[:, None], reference)
    return np.linalg.solve(laplacian[0], pull)


def within_round_rad(links: Links, sums: LinkSums, rate_rad_s: Real, radio: Index, reference: int) -> Real:
    """[antenna], the error if each went on turning at `rate_rad_s` [antenna] while the round lasted."""
    middle_s = links.link_time_s
    strength = links.graph.total(sums.two_way_snr, sums.two_way_snr)
    rate_rad_s = divide(np.bincount(radio, strength * rate_rad_s), np.bincount(radio, strength))
    return np.abs(
        sensitivity_s(links.graph, sums.two_way_snr, middle_s - middle_s.mean(), radio, reference) @ rate_rad_s
    )


class Wander:
    """For a cycle of rounds: how far the links between radios turn from one visit to the next."""

    def __init__(self, graph: Graph, radio: Index) -> None:
        self._ends = np.stack([radio[graph.first], radio[graph.second]], axis=1)
        self._radio = radio
        self._between = self._ends[:, 0] != self._ends[:, 1]
        # Each is a link, and half its squared step less the noise.
        self._steps: deque[tuple[int, float]] = deque(maxlen=max(int(self._between.sum()), _FEWEST_STEPS))
        self._last: tuple[LinkSums, Real] | None = None

    def add(self, sums: LinkSums, time_s: Real) -> None:
        """`sums` holds each link's newest visit, and `time_s` [link] when that was."""
        before, self._last = self._last, (sums, time_s)
        if before is None:
            return
        last, last_s = before
        clear = (sums.two_way_snr > 1) & (last.two_way_snr > 1)
        for link in np.flatnonzero(self._between & clear & (time_s != last_s)):
            step_rad = np.angle(np.vdot(last.cross[link], sums.cross[link]))
            noise = sums.noise_span[link] / sums.count[link].sum() / sums.two_way_snr[link]
            self._steps.append((int(link), float(step_rad**2 / 2 - noise)))

    @property
    def is_known(self) -> bool:
        return len(self._steps) >= _FEWEST_STEPS or not self._between.any()

    def std_rad(self, reference: int) -> Real:
        """[antenna], about the mean over a cycle: the larger of its radio's and the reference's."""
        if not self._steps:
            return np.zeros(len(self._radio))
        links, of_link = map(np.array, zip(*self._steps, strict=True))
        ends, half, radios = self._ends[links].ravel(), np.repeat(of_link, 2), self._radio.max() + 1
        variance = divide(np.bincount(ends, half, radios), np.bincount(ends, minlength=radios))[self._radio]
        variance = np.maximum(np.maximum(variance, variance[reference]), max(half.mean(), 0))
        return np.sqrt(variance) * (np.arange(len(variance)) != reference)
