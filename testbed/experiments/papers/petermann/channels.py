"""The paper's model, (3), (10) and (11), with links as [..., antenna, user]:

    downlink = A_T W_T^T air        uplink = A_R W_R^T air

A holds the chains' gains, 1 plus a Gaussian error, and W the effect of coupling and port reflections. Both are the
same on all subcarriers. The users' chains are ideal.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Index
from testbed_drivers.sim.coupling import dipole_scattering, drawn_reflections, leaving

SUBCARRIERS, GUARD_SAMPLES, TAPS, ANTENNAS = 256, 6, 6, 4
ESTIMATION_VAR = 1e-4
_REFLECTION, _REFLECTION_VAR = 0.1, 1e-3


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular complex Gaussian values with unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def spread(count: int) -> Index:
    """Return the indices of `count` subcarriers, spread evenly across the band."""
    return np.arange(count) * SUBCARRIERS // count


def estimated(links: Complex, rng: np.random.Generator, error_var: float = ESTIMATION_VAR) -> Complex:
    """Add channel estimation error to links of unit power, and keep their power at 1.

    This follows the paper's description of (3). The equation as printed has half this error.
    """
    return np.sqrt(1 - error_var) * links + np.sqrt(error_var) * gaussian(rng, *links.shape)


@dataclass(frozen=True)
class Sites:
    """Random channels and RF front ends.

    `taps` is [draw, tap, antenna, user]. `transmit` and `receive` are A W^T, as [draw, antenna, antenna].
    """

    taps: Complex
    transmit: Complex
    receive: Complex

    @classmethod
    def drawn(cls, rng: np.random.Generator, draws: int, mismatch_db: float, antennas: int = ANTENNAS) -> Self:
        """Draw uncoupled sites with as many users as antennas. `mismatch_db` is the variance of each gain."""
        taps = gaussian(rng, draws, TAPS, antennas, antennas) / np.sqrt(TAPS)
        gains = 1 + 10 ** (mismatch_db / 20) * gaussian(rng, 2, draws, antennas)
        return cls(taps, *(gains[..., None] * np.eye(antennas)))

    def coupled(self, rng: np.random.Generator, spacing_wavelengths: float) -> Self:
        """Add the mutual coupling of a row of parallel dipoles."""
        draws, antennas, _ = self.transmit.shape
        scattering = dipole_scattering(np.outer(np.arange(antennas), [spacing_wavelengths, 0.0, 0.0]))
        reflections = drawn_reflections(_REFLECTION, _REFLECTION_VAR, (2, draws, antennas), rng)
        sending, receiving = leaving(scattering, reflections).swapaxes(2, 3)
        return replace(self, transmit=self.transmit @ sending, receive=self.receive @ receiving)

    def in_sight(self, rng: np.random.Generator, rice_db: float) -> Self:
        """Add a line-of-sight path of random phase to each link, with the Rice factor `rice_db`. The power stays 1."""
        scattered = 1 / (1 + 10 ** (rice_db / 10))
        taps = self.taps * np.sqrt(scattered)
        taps[:, 0] += np.sqrt(1 - scattered) * np.exp(2j * np.pi * rng.random(taps[:, 0].shape))
        return replace(self, taps=taps)

    def links(self, subcarriers: Index) -> Complex:
        """The uplink and the downlink, [2, draw, subcarrier, antenna, user]."""
        phasors = np.exp(-2j * np.pi * np.outer(subcarriers, np.arange(TAPS)) / SUBCARRIERS)
        taps = np.stack([self.receive, self.transmit])[:, :, None] @ self.taps
        return np.moveaxis(np.tensordot(phasors, taps, (1, 2)), 0, 2)

    def truly_calibrated(self, uplink: Complex) -> Complex:
        """Apply the true calibration matrix to `uplink` [draw, subcarrier, antenna, user]."""
        return (self.transmit @ np.linalg.inv(self.receive))[:, None] @ uplink
