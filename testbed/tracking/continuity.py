"""Detects two changes that void an earlier uplink, and that the radios' tracked phases do not show.

An oscillator's phase p is in a coefficient twice, so a step of half a cycle leaves the coefficient as it was, and yet
inverts that radio's part of a beam. It shows in the raw links, which hold p once. And a clock that slips, or one chain
that changes, alters a coefficient's shape with no way to tell the receiver's share from the transmitter's.
"""

from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Index, Real, power
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.received import Received

_LINK_SUBCARRIERS, _CLEAR_SNR = 8, 4.0
# Links count as steady if this share of their power repeats, to within a sign, from one round to the next.
_STEADY_SHARE, _STEADY_ROUNDS = 0.8, 4
# A coefficient has changed if its relative error power is over that of 10 degrees, plus this many times its variance.
_CHANGED, _VARIANCES = np.radians(10) ** 2, 6.0
# The running average spreads a change over several rounds, so each round is compared with one up to this much older.
_SHAPE_ROUNDS = 64


class LinkSample(NamedTuple):
    """`h` [link, subcarrier] is the forward direction of each link on a few subcarriers, or 0 if the link is faint."""

    graph: Graph
    h: Complex


def sample_links(received: Received) -> LinkSample | None:
    """None for superposed pilots, which do not give each link by itself."""
    if not isinstance(links := received.observed, Links):
        return None
    h = links.h[links.rows[0, -1], :: max(links.h.shape[1] // _LINK_SUBCARRIERS, 1)]
    return LinkSample(links.graph, np.where((received.snr[0] > _CLEAR_SNR)[:, None], h, 0))


class LinkSigns:
    """Compares rounds of one kind, full or tracking. `radio` [antenna] is each antenna's radio.

    With a the radios' unwrapped phases, the link from radio j to radio i should have rotated by

        c exp(j (change of a_j - change of a_i) / 2)

    where c is common to all links. It has the opposite sign if one of the two phases has lost a cycle.
    """

    def __init__(self, radio: Index, graph: Graph) -> None:
        self._first, self._second = radio[graph.first], radio[graph.second]
        pairs = self._first * len(radio) + self._second
        self._order = np.argsort(pairs, kind="stable")
        self._starts = np.unique(pairs[self._order], return_index=True)[1]
        self._last: tuple[float, Complex, Real] | None = None
        self._steady, self._common = _STEADY_ROUNDS, 1 + 0j

    def flipped(self, time_s: float, h: Complex, phase_rad: Real, since_s: Real) -> bool:
        """Whether a sign has changed. `phase_rad` [radio] has been followed from `since_s` [radio] on."""
        half = np.exp(0.5j * phase_rad)
        h = h * (half[self._first] * half[self._second].conj())[:, None]
        last, self._last = self._last, (time_s, h, energy := power(h).sum(axis=1))
        if last is None or last[1].shape != h.shape:
            return False
        followed = since_s <= last[0]
        by_link = np.array([np.einsum("ls,ls->l", h, last[1].conj()), np.sqrt(energy * last[2])])
        by_link = np.where(followed[self._first] & followed[self._second] & (by_link[1].real > 0), by_link, 0)
        change, size = np.add.reduceat(by_link[:, self._order], self._starts, axis=1)
        if not (heard := size.real > 0).any():
            return False
        change = change[heard] / size[heard]
        common = np.exp(1j * np.angle(change[size.real[heard].argmax()]))
        signs = (change / common).real
        # Links that fade between rounds take any phase, and say nothing about the radios.
        self._steady = self._steady + 1 if np.abs(signs).mean() > _STEADY_SHARE else 0
        # If every link changes sign, it may be c that did. That is ruled out only if c was 1 until now.
        all_flipped, self._common = min(-common.real, self._common.real) > _STEADY_SHARE, common
        return bool(self._steady > _STEADY_ROUNDS and (all_flipped or signs.min() < -_STEADY_SHARE))


class Shapes:
    """Watches the coefficients, apart from each radio's phase. `radio` [antenna] is each antenna's radio."""

    def __init__(self, radio: Index) -> None:
        self._radio, self._first_antennas = radio, np.unique(radio, return_index=True)[1]
        self._base: tuple[Complex, Real] | None = None
        self._rounds = 0

    def changed(self, coefficient: Complex, std: Real) -> bool:
        """Both are [antenna, subcarrier]. An antenna that lacks a coefficient in either round is passed over."""
        variance, has_changed = np.square(std).sum(axis=1), False
        if self._base is not None:
            base, base_variance = self._base
            cross = np.einsum("as,as->a", coefficient, base.conj())
            step = np.add.reduceat(np.where(np.isnan(cross), 0, cross), self._first_antennas)
            error = power(coefficient - base * np.exp(1j * np.angle(step))[self._radio, None]).sum(axis=1)
            has_changed = bool((error > _CHANGED * np.abs(cross) + _VARIANCES * (variance + base_variance)).any())
        # The first rounds are the noisiest, so the base is renewed sooner then.
        self._rounds += 1
        if has_changed or self._rounds % _SHAPE_ROUNDS == 0 or self._rounds in (1, 8):
            self._base = coefficient, variance
        return has_changed
