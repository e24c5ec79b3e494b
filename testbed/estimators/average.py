"""A running average of link sums that follows the oscillators."""

from dataclasses import replace

import numpy as np

from testbed.estimators.sums import LinkSums
from testbed.model.arrays import Complex, Index, Real, divide
from testbed.model.graph import Graph

# Merging two consistent sets of rounds adds one noise variance of misfit. This many times that is a change.
_CHANGED = 4.0
_LEVEL_CHANGED = 8.0
_CLEAR_SNR = 3.0
_LEAST_FRESH = 0.85


class Radios:
    """The links between radios, each pair of radios taken as one link. `radio` is [antenna]."""

    def __init__(self, graph: Graph, radio: Index) -> None:
        self.radio, count = radio, int(radio.max()) + 1
        pair = radio[graph.first] * count + radio[graph.second]
        self._between = np.flatnonzero(radio[graph.first] != radio[graph.second])
        pairs, self._pair = np.unique(pair[self._between], return_inverse=True)
        self.graph = Graph(count, *np.divmod(pairs, count))

    def pooled(self, values: Real) -> Real:
        """[pair], the sum of `values` [link]."""
        return np.bincount(self._pair, values[self._between], len(self.graph.first))

    def phases_rad(self, change: Complex) -> Real:
        """[radio], from `change` [link], which has the phase of its first end less its second's, and grows as snr^2.

        The phasors are fitted by least squares with the strongest radio's at 1, so no step is too large.
        """
        change = divide(change, np.sqrt(np.abs(change)))
        graph, change = self.graph, self.pooled(change.real) + 1j * self.pooled(change.imag)
        degree = graph.total(np.abs(change), np.abs(change))
        matrix = np.diag(degree * (1 + 1e-12) + 1e-30 + 0j)
        matrix[graph.first, graph.second], matrix[graph.second, graph.first] = -change, -change.conj()
        matrix[degree.argmax()] = held = np.arange(graph.antennas) == degree.argmax()
        return np.angle(np.linalg.solve(matrix, held))

    def phase_variance(self, sums: LinkSums, reference: int) -> Real:
        """[radio], that of the phase which `sums` give it across the band, against the reference antenna's radio."""
        snr = sums.two_way_snr
        precision = self.pooled(sums.rounds / sums.noise_span * snr**2 / (snr + 0.5))
        return self.graph.pattern.variance(precision[:, None], int(self.radio[reference]))[:, 0]


class RunningSums:
    """Averages about `depth` rounds, with the older ones turned to each radio's newest phase.

    So all that is slow gains from every round, while each radio's phase is that of the last. When an antenna changes
    in any other way, the average starts again.
    """

    def __init__(self, depth: int, radios: Radios) -> None:
        self._depth, self._radios = depth, radios
        self._sums: LinkSums | None = None
        self._weight = self._weight_squared = self._lasting = 0.0
        self.rounds = 0
        self.phase_step_rad: Real | None = None

    def add(self, new: LinkSums) -> LinkSums:
        """The average with `new` in it. `phase_step_rad` [antenna] is then how far each one's radio has turned."""
        old, self._sums, self.phase_step_rad = self._sums, new, None
        fade, graph = 0.0, new.graph
        if old is not None and not _level_changed(old, new):
            self.phase_step_rad = step_rad = self._radios.phases_rad(new.change_since(old))[self._radios.radio]
            fade = min(1.0, (self._depth - 1) / self._weight)
            turn = np.exp(1j * step_rad)
            merged = new.plus(old, fade, turn[graph.first] * turn[graph.second].conj())
            added = (merged.scatter - fade * old.scatter) / new.subcarriers
            # A weak link cannot show a change, so each has a say in proportion to its strength.
            say = merged.two_way_snr
            if (graph.total(say * (added - _CHANGED), say * (added - _CHANGED)) > 0).any():
                fade = 0.0
            elif fade:
                self._sums, self._lasting = merged, _lasting_share(new, added)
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


def _lasting_share(new: LinkSums, added: Real) -> float:
    """How much of the stated noise is the same in every round, as interference and mixers' images are.

    Fresh noise adds about one variance of misfit [link] to a merge, and what lasts adds none.
    """
    if not (clear := new.two_way_snr > _CLEAR_SNR).any():
        return 0.0
    samples = np.sum(new.rounds[clear] / new.noise_span[clear])
    return float(np.clip(1 - added[clear].mean() * (1 + 3 / np.sqrt(samples)) / _LEAST_FRESH, 0, 1))


def _level_changed(old: LinkSums, new: LinkSums) -> bool:
    """Whether an antenna has gone or come. One that has gone must not live on in the average."""
    before, after = (1 + sums.graph.total(sums.two_way_snr, sums.two_way_snr) for sums in (old, new))
    return bool(np.any(np.maximum(before / after, after / before) > _LEVEL_CHANGED))
