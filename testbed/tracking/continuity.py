"""Detects two changes that void an earlier uplink, and that the radios' tracked phases do not show.

An oscillator's phase p is in a coefficient twice, so a step of half a cycle leaves the coefficient as it was, and yet
inverts that radio's part of a beam. It shows in the raw links, which hold p once. And a clock that slips, or one chain
that changes, alters a coefficient's shape with no way to tell the receiver's share from the transmitter's. A chain that
changes between two rounds has stepped. It is named, kept out of its radio's phase, and expected to step again.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Index, Real, some
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.validity import THERMAL_RAD_S
from testbed.kernels import chains
from testbed.kernels.kalman import FIRST_STEP_RAD

_LINK_SUBCARRIERS, _CLEAR_SNR = 8, 4.0
# Links count as steady if this share of their power repeats, to within a sign, from one round to the next.
_STEADY_SHARE, _STEADY_ROUNDS = 0.8, 4
# A coefficient has changed if its relative error power is over that of 10 degrees, plus this many times its variance.
_CHANGED, _VARIANCES = np.radians(10) ** 2, 6.0
# The running average spreads a change over several rounds, so each round is compared with one up to this much older.
_SHAPE_ROUNDS = 64
_LEAST_STEP_RAD, _FIRST_STEP_RAD, _STEP_VARIANCES, _USUAL_TIMES = np.radians(5), np.radians(35), 8.0, 30.0
# A choice is ruled out if its squared miss, in variances, is this much over the best one's.
_CLEARLY_WORSE = 9.0
# Steps are remembered for about 32 full rounds, and dropped once their faded square is under this.
_STEP_FADE, _FORGOTTEN = 1 - 1 / 32, 1e-4


class LinkSigns:
    """Compares rounds of one kind, full or tracking. `radio` [antenna] is each antenna's radio.

    With a the radios' unwrapped phases, the link from radio j to radio i should have rotated by

        c exp(j (change of a_j - change of a_i) / 2)

    where c is common to all links. It has the opposite sign if one of the two phases has lost a cycle.
    """

    def __init__(self, radio: Index, graph: Graph) -> None:
        self._ends = radio[np.array([graph.first, graph.second])]
        pairs, self._pair = np.unique(self._ends[0] * len(radio) + self._ends[1], return_inverse=True)
        self._pairs, self._before, self._before_s = len(pairs), np.zeros((0, 0), np.complex128), -np.inf
        self._steady, self._common = _STEADY_ROUNDS, 1 + 0j

    def flipped(self, time_s: float, links: Links, snr: Real, phases: Sequence[tuple[float, float]]) -> bool:
        """Whether a sign has changed in the forward direction of the links, whose SNR is `snr` [link].

        `phases` has each radio's phase, and the time from which that has been followed.
        """
        step = max((subcarriers := links.h.shape[1]) // _LINK_SUBCARRIERS, 1)
        if self._before.shape[1] != (count := -(-subcarriers // step)):
            self._before = np.zeros((len(snr), count), np.complex128)
        radios = np.array([(phase_rad, since_s <= self._before_s) for phase_rad, since_s in phases], dtype=float)
        self._before_s, change, size = time_s, np.zeros(self._pairs, np.complex128), np.zeros(self._pairs)
        which = (links.rows[0, -1], snr > _CLEAR_SNR, self._ends, self._pair)
        chains.link_changes(links.h, step, *which, radios, self._before, change, size)
        if not some(size):
            return False
        common, mean_sign, least_sign = chains.link_signs(change, size)
        # Links that fade between rounds take any phase, and say nothing about the radios.
        self._steady = self._steady + 1 if mean_sign > _STEADY_SHARE else 0
        # If every link changes sign, it may be c that did. That is ruled out only if c was 1 until now.
        all_flipped, self._common = min(-common.real, self._common.real) > _STEADY_SHARE, common
        return bool(self._steady > _STEADY_ROUNDS and (all_flipped or least_sign < -_STEADY_SHARE))


class Comparison(NamedTuple):
    """Two calibrations compared by `kernels.chains`. Each field is [antenna]."""

    change: Complex
    error: Real
    shape_error: Real
    variance: Real


def compared(before: Complex, after: Complex, std: Real, radio: Index) -> Comparison:
    change, found = np.empty(len(radio), dtype=np.complex128), np.empty((chains.ROWS, len(radio)))
    chains.chain_changes(before, after, std, radio, change, found)
    return Comparison(change, found[chains.ERROR], found[chains.SHAPE_ERROR], found[chains.VARIANCE])


class ChainSteps(NamedTuple):
    """A round in which some chains stepped.

    Attributes:
        squared_rad: [antenna], the square of its step in phase plus its shape's relative error power; 0 if it had none.
        radio_step_rad: [radio], each radio's change of phase, by its other antennas. NaN for the anchor or if unknown.
    """

    squared_rad: Real
    radio_step_rad: Real


class Shapes:
    """Watches the coefficients, apart from each radio's phase. `radio` [antenna] is each antenna's radio.

    Between two rounds, each antenna is allowed a relative error power of

        least^2 / 2 + 8 (its two variances + the thermal variance) + 30 (its usual error power)

    Two antennas of a radio disagree if their changes differ by more than the sum of their allowances.
    """

    def __init__(self, radio: Index) -> None:
        self._radio, count = radio, np.bincount(radio)[radio]
        # An error about the mean of n antennas has (n - 1) / n of the antenna's own variance.
        self._usual_factor = _USUAL_TIMES * count / np.maximum(count - 1, 1)
        self._base: tuple[Complex, Real] | None = None
        self._rounds = self._steady_rounds = 0
        self._variance, self._usual, self._learned = np.zeros((3, len(radio)))

    def steps(
        self, before: Complex, after: Complex, std: Real, elapsed_s: float, reference: int, expected: Callable[[], Real]
    ) -> ChainSteps | None:
        """The steps between two consecutive rounds [antenna, subcarrier], if there are any.

        `expected` gives [2, radio], the predicted change of each radio's phase and its variance.
        """
        found = compared(before, after, std, self._radio)
        variance, self._variance = found.variance + self._variance, found.variance
        # Until the usual error is known, only a large step stands out from phase noise.
        least_rad = _LEAST_STEP_RAD + _FIRST_STEP_RAD / (self._steady_rounds + 1)
        fixed = least_rad**2 / 2 + _STEP_VARIANCES * (elapsed_s * THERMAL_RAD_S) ** 2
        allowed = fixed + _STEP_VARIANCES * variance + self._learned
        # Of two antennas, each shows half of a step as its error.
        if some(2 * found.error > allowed):
            found = self._against_a_sound_antenna(found, before, after, std, 2 * allowed)
            steps = _attribute(found, allowed, self._radio, self._radio.item(reference), expected())
            if some(steps.squared_rad):
                return steps
        if elapsed_s:
            self._steady_rounds = rounds = self._steady_rounds + 1
            self._usual += (found.error * self._usual_factor - self._usual) / min(rounds, _SHAPE_ROUNDS)
            self._learned = np.maximum(self._usual, np.add.reduce(self._usual) / len(self._usual))
        return None

    def _against_a_sound_antenna(
        self, found: Comparison, before: Complex, after: Complex, std: Real, allowed: Real
    ) -> Comparison:
        """A slip in the reference antenna reshapes all the other coefficients. Against another, it shows alone."""
        reshaped = found.shape_error > allowed
        if 2 * reshaped.sum() <= np.count_nonzero(found.change):
            return found
        other = int(np.where(reshaped, found.variance, np.inf).argmin())
        with np.errstate(all="ignore"):  # An antenna with no coefficient has NaN.
            again = compared(before / before[other], after / after[other], std, self._radio)
        return again if (again.shape_error > allowed + allowed[other]).sum() < reshaped.sum() else found

    def changed(self, coefficient: Complex, std: Real) -> bool:
        """Whether any has changed much, however slowly. Call it after `steps`, with the same round."""
        has_changed = False
        if self._base is not None:
            base, base_variance = self._base
            found = compared(base, coefficient, std, self._radio)
            has_changed = some(found.error > _CHANGED + _VARIANCES * (found.variance + base_variance))
        # The first rounds are the noisiest, so the base is renewed sooner then.
        self._rounds += 1
        if has_changed or self._rounds % _SHAPE_ROUNDS == 0 or self._rounds in (1, 8):
            self._base = coefficient, self._variance
        return has_changed


def _attribute(found: Comparison, allowed: Real, radio: Index, anchor: int, expected: Real) -> ChainSteps:
    """Decide which antennas stepped, and which show their radio's phase.

    The largest group of a radio's antennas that agree shows its phase. Between equal groups, as on a radio with two
    antennas, the radio's predicted phase decides. If that is too uncertain to, the antennas of both groups are named.
    """
    phase_rad, known = np.angle(found.change), found.change != 0
    reshaped = found.shape_error > 2 * allowed
    groups: dict[int, list[Index]] = {}
    for index in np.unique(radio[known]).tolist():
        members = np.flatnonzero(known & (radio == index))
        members = members if reshaped[members].all() else members[~reshaped[members]]
        agree = (
            _wrapped(phase_rad[members, None] - phase_rad[members]) ** 2 <= allowed[members, None] + allowed[members]
        )
        sizes = agree.sum(axis=1)
        groups[index] = [members[row] for row in np.unique(agree[sizes == sizes.max()], axis=0)]
    squared_rad, step_rad = np.where(reshaped, found.shape_error, 0), np.full(expected.shape[1], np.nan)
    if anchor not in groups:
        return ChainSteps(0 * squared_rad, step_rad)
    options = {index: np.angle([found.change[group].sum() for group in each]) for index, each in groups.items()}

    # [option of the anchor, option of the radio], how far each choice is from the radio's predicted phase.
    misses = {
        index: _wrapped(each - options[anchor][:, None] - expected[0, index]) ** 2
        for index, each in options.items()
        if index != anchor
    }
    # A radio with no prediction yet is taken to move about as much as the others did.
    others = max((miss.min() for miss in misses.values()), default=0.0)
    variance = np.where(np.isnan(expected[1]), others + FIRST_STEP_RAD**2, expected[1])
    of_anchor = sum((miss.min(axis=1) / variance[index] for index, miss in misses.items()), 0 * options[anchor])
    chosen = int(of_anchor.argmin())
    for index, each in groups.items():
        cost = of_anchor if index == anchor else misses[index][chosen] / variance[index]
        if index != anchor:
            step_rad[index] = _wrapped(options[index][cost.argmin()] - options[anchor][chosen])
        for option in np.flatnonzero(cost < cost.min() + _CLEARLY_WORSE):
            apart = np.setdiff1d(np.flatnonzero(known & (radio == index)), each[option])
            squared = _wrapped(phase_rad[apart] - options[index][option]) ** 2 + found.shape_error[apart]
            squared_rad[apart] = np.maximum(squared_rad[apart], squared)
    return ChainSteps(squared_rad, step_rad)


def step_deg(squared_rad: Real) -> float:
    """The largest of these steps, for a message."""
    return min(float(np.degrees(np.sqrt(squared_rad.max()))), 180.0)


def _wrapped(angle_rad: Any) -> Real:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


class StepRate:
    """The phase variance [antenna] that steps add from one full round to the next: their mean square of late."""

    def __init__(self, antennas: int) -> None:
        self._total, self._newest = np.zeros((2, antennas))
        self._rounds, self._has_any = 0.0, False

    def note(self, squared_rad: Real, reference: int) -> None:
        """The reference antenna's coefficient is 1 by definition, so its step counts for all the others."""
        squared_rad = np.maximum(squared_rad, squared_rad[reference])
        squared_rad[reference] = 0
        self._newest, self._has_any = np.maximum(self._newest, squared_rad), True

    def end_interval(self) -> None:
        self._rounds = _STEP_FADE * self._rounds + 1
        if self._has_any:
            total = _STEP_FADE * self._total + self._newest
            self._total, self._newest = np.where(total > _FORGOTTEN, total, 0), np.zeros(len(total))
            self._has_any = some(self._total)

    @property
    def variance(self) -> Real | None:
        """None if no antenna has stepped lately."""
        return (self._total + self._newest) / max(self._rounds, 1) if self._has_any else None
