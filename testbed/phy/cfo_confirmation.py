"""Decides, from round to round, whether the carrier frequency offsets (CFO) that the bursts show are real.

A burst is so short that a degree of phase noise or settling looks like 100 Hz. Removing that across a long round would
add several degrees. So an offset counts only once a second round confirms it: by showing the same offset afresh, or
by the radio's phase having moved in between.
"""

from collections import deque

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, beyond_chance
from testbed.core.graph import Graph
from testbed.phy.cfo import BurstFit, CfoMeasurement, fit_bursts

# Two rounds agree if no radio's offsets differ by more standard deviations than this.
_AGREEMENT = 4.0
# A real CFO leaves the phases still only at a multiple of half the rate of the rounds. That is unlikely, so its
# chi-square must then be this many times larger.
_DOUBT_WHEN_STILL = 2.0
# One round's bursts are enough if the radio's phase has moved since the round before, and their chi-square is this
# many times larger.
_DOUBT_AFTER_ONE_STEP = 4.0
# Phase noise may hide an offset whose chi-square is over this much for each radio. Some rounds are then averaged, and
# again after a pause if that decides nothing.
_HINT, _ROUNDS_AVERAGED, _HINT_EVERY_ROUNDS = 1.5, 8, 128
# With fewer measurements than this, two rounds agree by chance too often. If the phases are still, it takes three.
_FEW_MEASUREMENTS = 6
# A link's two directions move apart by less than this between rounds, if its radios are locked.
_MOVING_RAD = np.radians(25)
_ANGLE, *_WHICH_BURST = map(CfoMeasurement._fields.index, ("angle_rad", "sender", "listener", "burst"))
_STEPS_KEPT, _NODES_COMPARED, _LEAST_COHERENCE = 4, 8, 0.7


class PhaseMotion:
    """Finds the radios whose phase keeps moving between rounds, however far apart in time those are.

    It follows y_ij conj(y_ji), in which the channel's own phase cancels.
    """

    def __init__(self, graph: Graph, radio: Index) -> None:
        self._radios = int(radio.max()) + 1
        self._links = np.flatnonzero(radio[graph.first] != radio[graph.second])
        pair = (radio[graph.first] * self._radios + radio[graph.second])[self._links]
        pairs, self._pair = np.unique(pair, return_inverse=True)
        self._ends = np.concatenate(np.divmod(pairs, self._radios))
        self._last: Complex | None = None
        self._steps: deque[Mask] = deque(maxlen=_STEPS_KEPT)

    def skip(self, h: Complex) -> None:
        """Keep a round's channel estimates only to compare the next with, which costs nothing."""
        self._last = h
        self._steps.clear()

    def _product(self, h: Complex) -> Complex:
        forward, backward = h[:, :: -(-h.shape[1] // _NODES_COMPARED)].reshape(2, len(h) // 2, -1)[:, self._links]
        return forward * backward.conj()

    def add(self, h: Complex) -> None:
        """Take a round's channel estimates [row, grid node], with the forward links before the backward ones."""
        last, self._last = self._last, h
        if last is None or last.shape != h.shape:
            return
        change = self._product(h) * self._product(last).conj()
        total = change.sum(axis=1)
        of_pair = np.bincount(self._pair, total.real) + 1j * np.bincount(self._pair, total.imag)
        clear = np.abs(of_pair) > _LEAST_COHERENCE * np.bincount(self._pair, np.abs(change).sum(axis=1))
        votes = clear * np.where(np.abs(np.angle(of_pair)) > _MOVING_RAD, 1, -1)
        self._steps.append(np.bincount(self._ends, np.tile(votes, 2), self._radios) > 0)

    @property
    def moving(self) -> Mask | None:
        """[radio], None until two rounds have been compared. One step among several is a jump, and does not count."""
        return np.sum(self._steps, axis=0) >= min(len(self._steps), 2) if self._steps else None

    @property
    def just_moved(self) -> Mask:
        """[radio], those that moved since the round before."""
        return self._steps[-1] if self._steps else np.zeros(self._radios, dtype=bool)


class CfoConfirmation:
    """The radios' offsets, as far as the rounds so far confirm them.

    Attributes:
        confirmed_hz: [2, radio], each radio's CFO and its standard deviation; None if none is confirmed.
        possible_hz: [radio], the RMS size of a CFO that may be there but is not confirmed; None if none may.
        pending_hz: [radio], a CFO that shows in the bursts and awaits confirmation; None if there is none.
        excess_var: That of `BurstFit`, in the last round that measured every burst.
        needs_all: Whether the next round should measure every burst, to confirm an offset or to average phase noise.
    """

    def __init__(self, radios: int, fft_s: float) -> None:
        self._radios, self._hz_per_rad = radios, 1 / (2 * np.pi * fft_s)
        self.confirmed_hz: Real | None = None
        self.possible_hz: Real | None = None
        self.pending_hz: Real | None = None
        self.needs_all = False
        self._tables: deque[Real] = deque(maxlen=_ROUNDS_AVERAGED)
        self._last: BurstFit | None = None
        self._agreeing_rounds, self._hinted_rounds, self.excess_var = 0, 0, 0.0

    def add(self, cfo_measurements: list[CfoMeasurement], all_new: bool, motion: PhaseMotion) -> None:
        """Take each burst's newest measurement. `all_new` says that none is left from an earlier round."""
        # One round of a small array can hide its phase noise by chance, so half of the last round's is assumed.
        newest = fit_bursts(cfo_measurements, self._radios, self.excess_var / 2)
        if all_new:
            self.excess_var = newest.excess_var
        repeats = all_new and self._last is not None and _agree(newest, self._last)
        fit = self._averaged(cfo_measurements, newest, repeats)
        moving = motion.moving
        still = moving is not None and not moving.any()
        was_confirmed = self.confirmed_hz is not None
        doubt = _DOUBT_WHEN_STILL if still and not was_confirmed else 1.0
        shown = beyond_chance(fit.chi_square / doubt, self._radios)
        if not shown:
            self._agreeing_rounds = 0
        elif repeats:
            self._agreeing_rounds += 1
        else:
            self._agreeing_rounds = 1
        needed = 3 if still and len(cfo_measurements) < _FEW_MEASUREMENTS else 2
        rotates = all_new and motion.just_moved[np.abs(_from_most(fit)).argmax()]
        rotates = rotates and beyond_chance(newest.chi_square / _DOUBT_AFTER_ONE_STEP, self._radios)
        confirmed = shown and (was_confirmed or rotates or self._agreeing_rounds >= needed)
        self._last, pending = fit, shown and not confirmed
        if confirmed:
            # An offset that only the average shows would be lost again without it.
            averaging = not beyond_chance(newest.chi_square / _DOUBT_AFTER_ONE_STEP, self._radios)
        else:
            hinted = fit.chi_square > _HINT * (self._radios - 1) + 1 or (moving is not None and not still)
            self._hinted_rounds = (self._hinted_rounds + 1) % _HINT_EVERY_ROUNDS if hinted else 0
            averaging = 0 < self._hinted_rounds <= _ROUNDS_AVERAGED
        self.needs_all = pending or (averaging and newest.excess_var > 0)
        self.confirmed_hz = self.possible_hz = self.pending_hz = None
        if confirmed:
            self.confirmed_hz = np.array([_with_locked_radios_alike(fit), fit.std_rad]) * self._hz_per_rad
        elif shown:
            self.pending_hz = fit.angle_rad * self._hz_per_rad
            self.possible_hz = np.hypot(_from_most(fit), fit.std_rad) * self._hz_per_rad
        elif moving is not None and not still:
            # These radios are not locked, and the bursts only bound their offsets.
            self.possible_hz = np.hypot(_from_most(fit), fit.std_rad) * moving * self._hz_per_rad

    def _averaged(self, cfo_measurements: list[CfoMeasurement], newest: BurstFit, repeats: bool) -> BurstFit:
        """Return the fit to each burst's mean over the last rounds that agree. Phase noise averages; settling stays."""
        table = np.array(cfo_measurements, dtype=float).reshape(-1, len(CfoMeasurement._fields))
        if not (repeats and np.array_equal(table[:, _WHICH_BURST], self._tables[-1][:, _WHICH_BURST])):
            self._tables.clear()
        self._tables.append(table)
        if len(self._tables) == 1 or not newest.excess_var:
            return newest
        tables = np.array(self._tables)
        of_mean = float(np.median(tables[:, :, _ANGLE].var(axis=0, ddof=1))) / len(tables)
        return fit_bursts([CfoMeasurement(*row) for row in tables.mean(axis=0)], self._radios, of_mean)


def _agree(one: BurstFit, other: BurstFit) -> bool:
    both = (one.std_rad > 0) & (other.std_rad > 0)
    if not both.any():
        return False
    apart = (one.angle_rad - other.angle_rad)[both]
    return bool((np.abs(apart - apart.mean()) <= _AGREEMENT * np.hypot(one.std_rad, other.std_rad)[both]).all())


def _from_most(fit: BurstFit) -> Real:
    """Return the angles [radio] less their median; 0 for a radio with no measurement."""
    known = fit.std_rad > 0
    return (fit.angle_rad - np.median(fit.angle_rad[known])) * known if known.any() else fit.angle_rad


def _with_locked_radios_alike(fit: BurstFit) -> Real:
    """Return the angles [radio], with one value for a majority that agree. Their differences are only noise."""
    alike = np.abs(_from_most(fit)) < 2 * fit.noise_std_rad
    if 2 * alike.sum() <= np.count_nonzero(fit.std_rad) or alike.sum() == np.count_nonzero(fit.std_rad):
        return fit.angle_rad
    return np.where(alike, np.average(fit.angle_rad[alike], weights=fit.noise_std_rad[alike] ** -2), fit.angle_rad)
