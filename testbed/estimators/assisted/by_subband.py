"""Applies the papers' estimators to real links.

They assume chains that are flat and constant. So they get links whose delays and phases have been removed, and solve
each of a few subbands by itself.
"""

from itertools import islice

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, divide
from testbed.core.run_config import Method
from testbed.estimators.assisted.alternating import STEPS, alternating
from testbed.estimators.assisted.smooth_matrix import Exchanges
from testbed.estimators.assisted.total import Equations

BUILT_IN = {"users": ["tls", "tls-cg", "tls-qr", "alternating"]}


class BySubband:
    """`place` [subcarrier] runs from -1 to 1 across the band."""

    def __init__(self, method: Method, place: Real) -> None:
        self._method, self._place = method, place
        self._kept: tuple[Mask, Equations] | None = None

    def add(self, links: Exchanges, factor: Complex, coupled: Mask) -> tuple[Complex, Complex]:
        """M [subcarrier, antenna, antenna], and the users' f [node, user] over `factor` [node, 1, round, user].

        The last round of `links` is new.
        """
        count = min(self._method.subbands, len(links.place))
        band, of_subcarrier = (
            np.minimum((place + 1) / 2 * count, count - 1).astype(int) for place in (links.place, self._place)
        )
        uplink, downlink = links.uplink.swapaxes(1, 2), (factor * links.downlink).swapaxes(1, 2)
        if self._method.estimator == "alternating":
            each, inverse = next(islice(alternating(uplink, downlink, coupled), STEPS - 1, None))
            share = (band == np.arange(count)[:, None]) / np.maximum(np.bincount(band, minlength=count), 1)[:, None]
            matrix, of_users = np.tensordot(share, each, 1), divide(1, share @ inverse)
        else:
            matrix, of_users = self._total(uplink, downlink, band, coupled)
        return matrix[of_subcarrier], divide(of_users, of_users.mean(axis=1, keepdims=True))[band]

    def _total(self, uplink: Complex, downlink: Complex, band: Index, coupled: Mask) -> tuple[Complex, Complex]:
        """Only the newest round is added, unless other antennas now count as coupled."""
        # An entry that nothing is heard through would be a solution all by itself.
        coupled = coupled & np.outer(downlink.any(axis=(0, 1, 3)), uplink.any(axis=(0, 1, 3)))
        first = uplink.shape[1] - 1
        if self._kept is None or not np.array_equal(self._kept[0], coupled):
            self._kept, first = (coupled, Equations(coupled, np.eye(uplink.shape[3], dtype=bool))), 0
        place = np.arange(len(band)) - np.searchsorted(band, band)
        for round_ in range(first, uplink.shape[1]):
            sides = np.zeros((2, band[-1] + 1, place.max() + 1, *uplink.shape[2:]), dtype=np.complex128)
            sides[:, band, place] = uplink[:, round_], downlink[:, round_]
            self._kept[1].add(sides[0], sides[1], fade=1 - 1 / self._method.average_rounds)
        matrix, of_users = self._kept[1].solve(self._method.estimator)
        return matrix, np.einsum("buu->bu", of_users)
