"""A running average of link sums that follows the radios' oscillator phases."""

import numpy as np
from msgspec.structs import replace

from testbed.core.arrays import Complex, Real
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.radio_graph import RadioGraph
from testbed.kernels import averaging

# Merging two consistent sets of rounds adds one noise variance of misfit. Beyond this many, the array has changed.
_CHANGED = 4.0
_LEVEL_CHANGED = 8.0
_LEAST_FRESH = 0.85
# The lag is a mean over about this many rounds, and counts only beyond this many of its own variances.
_LAG_ROUNDS, _LAG_VARIANCES = 12, 3.0


class Lag:
    """How far each antenna's averaged phase trails its newest, when its chains drift apart from its radio's others.

    Each round's links give d [antenna], the newest phase minus the average's, by weighted least squares. With m the
    running mean of d, and its variance from the differences between consecutive rounds,

        lag^2 = max(m^2 - 3 var(m), 0)
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, self._rounds, self._share = graph, 0, 0.0
        self._state = np.zeros((averaging.LAG_ROWS, graph.antennas))

    def add(self, change: Complex, rotation: Complex, kept: float) -> None:
        """`change` [link] is that since the old average, and `rotation` [link] the part that radios' phases explain.

        The magnitude of `change` grows as the SNR squared. `kept` is the old rounds' share of the new average.
        """
        graph, weight, pull = self._graph, np.empty(len(change)), np.zeros((self._graph.antennas, 1))
        averaging.lag_equations(graph.first, graph.second, change, rotation, kept, weight, pull)
        noise_gain = 1 / min(self._rounds, 2 * _LAG_ROUNDS) if self._rounds else 0.0
        self._rounds += 1
        gain = 2 / (min(self._rounds, _LAG_ROUNDS) + 1)
        averaging.follow_lag(graph.pattern.solve(weight, pull, 0), gain, noise_gain, self._state)
        self._share = (1 - gain) ** 2 * self._share + gain**2

    def variance(self, reference: int) -> Real | float:
        """[antenna], lag^2 against the reference antenna, in rad^2."""
        if self._rounds < 3:
            return 0.0
        averaging.lag_squared(
            self._state, reference, _LAG_VARIANCES * self._share, found := np.empty(self._graph.antennas)
        )
        return found


class RunningSums:
    """An exponential average of about `depth` rounds, with the older ones rotated to each radio's newest phase.

    So gains and ripple are averaged over all the rounds, while each radio's phase is that of the last. When an antenna
    changes in any other way, the average starts again.
    """

    def __init__(self, depth: int, radios: RadioGraph) -> None:
        self._depth, self._radios = depth, radios
        self._sums: LinkSums | None = None
        self._weight = self._weight_squared = self._lasting = 0.0
        self.rounds = 0
        self.phasor: Complex | None = None
        self.lag: Lag | None = None

    def add(self, new: LinkSums) -> LinkSums:
        """The average with `new` in it. `phasor` [antenna] is then its radio's rotation since the last round."""
        old, self._sums, self.phasor = self._sums, new, None
        fade, ends, space = 0.0, (new.graph.first, new.graph.second), np.empty((2, new.graph.antennas))
        if old and _continues(old, new, space):
            change = new.change_since(old)
            self.phasor = phasor = self._radios.phasors(change)[self._radios.radio]
            rotation = phasor[ends[0]] * phasor[ends[1]].conj()
            fade = min(1.0, (self._depth - 1) / self._weight)
            merged = new.plus(old, fade, rotation)
            totals = (old.totals, new.totals, merged.totals)
            worst, *clear = averaging.added_misfit(*ends, totals, fade, new.subcarriers, new.noise_span, space)
            if worst > _CHANGED:
                fade = 0.0
            elif fade:
                self._sums = merged
                self._lasting += (_lasting_share(*clear) - self._lasting) / min(self.rounds, self._depth)
                if self._radios.graph.antennas < new.graph.antennas:
                    self.lag = self.lag or Lag(new.graph)
                    self.lag.add(change, rotation, 1 - 1 / (1 + fade * self._weight))
        self.lag = self.lag if fade else None
        self._weight = 1 + fade * self._weight
        self._weight_squared = 1 + fade**2 * self._weight_squared
        self.rounds = self.rounds + 1 if fade else 1
        return replace(self._sums, variance_scale=self._variance_scale())

    def _variance_scale(self) -> float:
        return (1 - self._lasting) * self._weight_squared / self._weight + self._lasting * self._weight

    @property
    def not_averaged(self) -> float:
        """The share of the newest round's error in each radio's phase that the sums do not show."""
        return max(1 - self._variance_scale() / self._weight, 0)


def _continues(old: LinkSums, new: LinkSums, space: Real) -> bool:
    """False if an antenna's level has changed, or if lost links split the array. Old rounds would hide either."""
    graph, before, after = new.graph, old.two_way_snr, new.two_way_snr
    change, any_gone = averaging.level_change(graph.first, graph.second, before, after, space)
    if not any_gone or not change <= _LEVEL_CHANGED:
        return bool(change <= _LEVEL_CHANGED)
    clear = before > averaging.CLEAR_SNR
    return np.array_equal(graph.components(clear), graph.components(clear & ~averaging.has_gone(before, after)))


def _lasting_share(added: float, samples: float) -> float:
    """How much of the stated noise is the same in every round, as interference and mixers' images are.

    Independent noise adds about one variance of misfit when a round joins the average. Repeated noise adds none.
    """
    return min(max(1 - added * (1 + 3 / samples**0.5) / _LEAST_FRESH, 0), 1) if samples else 0.0
