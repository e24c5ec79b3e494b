"""The paper's 10 x 10 dipoles and its users, (2) to (5). With the uplink G [antenna, user], the downlink is

    H = A G^T B,    A = F_r / F_t,    B = (L_r M_r)^-T M_t L_t,    M = (I - Gamma S)^-1

F and L are the gains of the users' and the array's chains, Gamma its ports' reflections, and S its S-parameters.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Mask
from testbed.estimators.assisted.sparse import Neighbours
from testbed_drivers.sim.coupling import Matrix, dipole_scattering, drawn_reflections, leaving
from testbed_drivers.sim.world import complex_noise

_SIDE, _SPACING_WAVELENGTHS = 10, 0.5
ANTENNAS = _SIDE**2
MIDDLE = _SIDE // 2 * (_SIDE + 1)
# The dipoles lie along z, so they stand side by side.
_POSITION_WAVELENGTHS = _SPACING_WAVELENGTHS * np.indices((_SIDE, _SIDE, 1), dtype=np.float64).reshape(3, -1).T


@cache
def scattering() -> Matrix:
    """S [antenna, antenna]."""
    return dipole_scattering(_POSITION_WAVELENGTHS)


def within(spacings: float) -> Mask:
    """Return a mask [antenna, antenna] of the pairs at most `spacings` apart, which is the paper's D."""
    return Neighbours(_POSITION_WAVELENGTHS).within(spacings * _SPACING_WAVELENGTHS)


@dataclass(frozen=True)
class Mismatch:
    """The true or estimated non-reciprocity: A's diagonal as `users` [user], and B as `array` [antenna, antenna]."""

    users: Complex
    array: Complex

    @classmethod
    def none(cls, users: int) -> Self:
        return cls(np.ones(users, dtype=np.complex128), np.eye(ANTENNAS, dtype=np.complex128))

    def downlink(self, uplink: Complex) -> Complex:
        """Return the downlink H [..., user, antenna] for the uplink G [..., antenna, user]."""
        return self.users[:, None] * uplink.swapaxes(-1, -2) @ self.array


@dataclass(frozen=True)
class FrontEnds:
    """One draw of the RF chains and port reflections.

    `between` [rx, tx] is the channel between the array's own antennas, L_r M_r S M_t L_t. That is (2) with S as the
    propagation channel.
    """

    mismatch: Mismatch
    between: Complex

    @classmethod
    def drawn(cls, users: int, chains_db: float, reflection_db: float, rng: np.random.Generator) -> Self:
        """Draw gains about 1 with variance `chains_db`, and reflections about 0 with variance `reflection_db`."""
        l_t, l_r = 1 + complex_noise(rng, (2, ANTENNAS), 10 ** (chains_db / 10))
        m_t, m_r = leaving(scattering(), drawn_reflections(0, 10 ** (reflection_db / 10), (2, ANTENNAS), rng))
        f_t, f_r = 1 + complex_noise(rng, (2, users), 10 ** (chains_db / 10))
        sending, receiving = m_t * l_t, l_r[:, None] * m_r
        return cls(Mismatch(f_r / f_t, np.linalg.solve(receiving.T, sending)), receiving @ scattering() @ sending)
