"""A running average of link sums that follows the oscillators."""

from dataclasses import replace

import numpy as np

from testbed.estimators.bound import log_variance
from testbed.model.arrays import Real, divide
from testbed.model.links import LinkSums

# Merging two consistent sets of rounds adds one noise variance of misfit. This many times that is a change.
_CHANGED = 4.0
_LEVEL_CHANGED = 8.0
_CLEAR_SNR = 3.0
_LEAST_FRESH = 0.85


class RunningSums:
    """Averages about `depth` rounds, with the older ones turned to each antenna's newest phase.

    So the shape across the band gains from every round, while the phase is that of the last. When an
    antenna changes in any other way, the average starts again.
    """

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._sums: LinkSums | None = None
        self._newest: LinkSums | None = None
        self._weight = self._weight_squared = self._lasting = 0.0
        self.rounds = 0
        self.phase_step_rad: Real | None = None

    def add(self, new: LinkSums) -> LinkSums:
        """The average with `new` in it. `phase_step_rad` [antenna] is then how far each has turned."""
        old, self._sums, self._newest, self.phase_step_rad = self._sums, new, new, None
        fade = 0.0
        if old is not None and not _level_changed(old, new):
            self.phase_step_rad = _phase_steps(old, new)
            turn = np.exp(1j * (self.phase_step_rad[new.graph.first] - self.phase_step_rad[new.graph.second]))
            fade = min(1.0, (self._depth - 1) / self._weight)
            merged = replace(
                new,
                energy=new.energy + fade * old.energy,
                noise=new.noise + fade * old.noise,
                cross=new.cross + fade * old.cross * turn[:, None],
            )
            added = (merged.scatter() - fade * old.scatter()).mean(axis=1)
            # A weak link cannot show a change, so each has a say in proportion to its strength.
            say, total = merged.two_way_snr, new.graph.total
            if np.any(divide(total(say * added, say * added), total(say, say)) > _CHANGED):
                fade = 0.0
            else:
                self._sums = merged
                self._lasting = _lasting_share(new, added)
        self._weight = 1 + fade * self._weight
        self._weight_squared = 1 + fade**2 * self._weight_squared
        self.rounds = self.rounds + 1 if fade else 1
        return replace(self._sums, variance_scale=self._variance_scale())

    def _variance_scale(self) -> float:
        return (1 - self._lasting) * self._weight_squared / self._weight + self._lasting * self._weight

    def newest_phase_std_rad(self, reference: int) -> Real:
        """[antenna], the error that the sums do not show: the phase across the band rests on one round alone."""
        if self._newest is None:
            raise RuntimeError("no round has been added")
        sums, snr = self._newest, self._newest.two_way_snr
        precision = sums.count.sum(axis=1) / sums.noise_span * snr**2 / (2 * snr + 1)
        not_averaged = max(1 - self._variance_scale() / self._weight, 0)
        return np.sqrt(not_averaged * log_variance(sums.graph, precision[:, None], reference)[:, 0] / 2)


def _lasting_share(new: LinkSums, added: Real) -> float:
    """How much of the stated noise is the same in every round, as interference and mixers' images are.

    Fresh noise adds about one variance of misfit [link] to a merge, and what lasts adds none.
    """
    if not (clear := new.two_way_snr > _CLEAR_SNR).any():
        return 0.0
    samples = np.sum(new.count[clear].sum(axis=1) / new.noise_span[clear])
    return float(np.clip(1 - added[clear].mean() * (1 + 3 / np.sqrt(samples)) / _LEAST_FRESH, 0, 1))


def _level_changed(old: LinkSums, new: LinkSums) -> bool:
    """Whether an antenna has gone or come. One that has gone must not live on in the average."""
    before, after = (1 + sums.graph.total(sums.two_way_snr, sums.two_way_snr) for sums in (old, new))
    return bool(np.any(np.maximum(before / after, after / before) > _LEVEL_CHANGED))


def _phase_steps(old: LinkSums, new: LinkSums) -> Real:
    """Each antenna's change of phase, from the leading eigenvector of the links' changes."""
    graph = new.graph
    change = np.sum(new.cross * old.cross.conj(), axis=1, keepdims=True)
    change = divide(change, np.sqrt(np.abs(change)))
    scale = divide(1, np.sqrt(graph.total(np.abs(change), np.abs(change))))
    matrix = graph.matrices(np.zeros_like(scale), change * scale[graph.first] * scale[graph.second])[0]
    return np.angle(np.linalg.eigh(matrix)[1][:, -1])
