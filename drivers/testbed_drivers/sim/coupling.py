"""Waves that pass between the array's antennas and are reflected by their chains (Petermann et al., 2013).

With the array's S-parameters S, and each port's reflection coefficient on the diagonal of G, the waves that leave the
antennas are W = (I - G S)^-1 times those that the chains send, and those that reach the chains are W^T times those
that fall on the antennas. A port reflects as its transmitter does while it sends, and else as its receiver.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation

Matrix = NDArray[np.complex128]

_PORT_OHM = 50.0
_THIN_DIPOLE_OHM = 73.13 + 42.54j
_QUADRATURE_POINTS = 48
_MOST_REFLECTED = 0.95


def dipole_impedance_ohm(position_wavelengths: NDArray[np.float64]) -> Matrix:
    """[antenna, antenna] of thin half-wave dipoles along z, at [antenna, 3], by the induced EMF:

    Z = j 30 times the integral along one dipole of cos(k z) (exp(-j k R1) / R1 + exp(-j k R2) / R2), where R1 and R2
    reach the ends of the other.
    """
    apart = position_wavelengths[:, None] - position_wavelengths
    aside, above = np.hypot(apart[..., 0], apart[..., 1]), apart[..., 2]
    impedance = np.zeros(aside.shape, dtype=np.complex128)
    for point, weight in zip(*np.polynomial.legendre.leggauss(_QUADRATURE_POINTS), strict=True):
        for end in (-1, 1):
            reach = np.hypot(aside, above + (point - end) / 4)
            impedance += 30j * weight / 4 * np.cos(np.pi * point / 2) * np.exp(-2j * np.pi * reach) / reach
    np.fill_diagonal(impedance, _THIN_DIPOLE_OHM)
    return impedance


def dipole_scattering(position_wavelengths: NDArray[np.float64]) -> Matrix:
    """S [antenna, antenna] on 50 ohm ports."""
    z, one = dipole_impedance_ohm(position_wavelengths) / _PORT_OHM, np.eye(len(position_wavelengths))
    return np.linalg.solve(z + one, z - one).astype(np.complex128)


def drawn_reflections(mean: float, variance: float, shape: tuple[int, ...], rng: np.random.Generator) -> Matrix:
    """Circular Gaussian about `mean`, but never more than a passive port can reflect."""
    drawn = mean + rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(variance / 2)
    return drawn * _MOST_REFLECTED / np.maximum(np.abs(drawn), _MOST_REFLECTED)


def leaving(scattering: Matrix, reflection: Matrix) -> Matrix:
    """W [..., antenna, antenna], for `reflection` [..., antenna]."""
    return np.linalg.inv(np.eye(len(scattering)) - reflection[..., None] * scattering).astype(np.complex128)


class Coupling:
    """Mutual coupling of the array's antennas, the first of `count`. A smaller `s_matrix` repeats for each panel."""

    def __init__(
        self, config: Simulation, position_wavelengths: NDArray[np.float64], count: int, rng: np.random.Generator
    ) -> None:
        self.antennas = antennas = len(position_wavelengths)
        if config.s_matrix is None:
            of_array = dipole_scattering(position_wavelengths)
        else:
            panel = np.array(config.s_matrix).view(np.complex128)[..., 0]
            of_array = np.kron(np.eye(antennas // len(panel)), (panel + panel.T) / 2).astype(np.complex128)
        self._scattering = np.pad(of_array, (0, count - antennas))
        mean, variance = 10 ** (config.reflection_db / 20), 10 ** (config.reflection_spread_db / 10)
        drawn = drawn_reflections(mean, variance, (2, antennas), rng)
        self._sending, self._receiving = np.pad(drawn, ((0, 0), (0, count - antennas)))

    def leaving(self, senders: NDArray[np.intp]) -> Matrix:
        """W [antenna, antenna] while these send."""
        reflection = self._receiving.copy()
        reflection[senders] = self._sending[senders]
        return leaving(self._scattering, reflection)

    def mismatch(self) -> Matrix:
        """The matrix from the uplink at the ports to the downlink: W^T while sending, times W^-T while receiving."""
        everyone = np.arange(len(self._scattering))
        return self.leaving(everyone).T @ np.linalg.inv(self.leaving(everyone[:0]).T)
