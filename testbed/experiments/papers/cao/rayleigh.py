"""The Rayleigh channel of the paper's simulations. Independent draws are stacked along the subcarrier axis.

    y_ij = r_i sqrt(snr_ij) H_ij t_j + n_ij

H is symmetric. H and n are complex Gaussian with unit variance. Each RF chain has a uniform phase, and a log-normal
gain about 0 dB.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Index, Real
from testbed.core.soundings import Soundings
from testbed_drivers.sim.world import complex_noise

_GAIN_SPREAD_DB = 1.0


@dataclass(frozen=True)
class Draws:
    """Random channels: `links` (r H t) and `noise` as [rx, tx, draw], and `truth` (t / r) as [antenna, draw]."""

    links: Complex
    noise: Complex
    truth: Complex

    @classmethod
    def of(cls, antennas: int, draws: int, rng: np.random.Generator) -> Self:
        shape = (2, antennas, draws)
        transmit, receive = 10 ** (rng.normal(0, _GAIN_SPREAD_DB, shape) / 20) * np.exp(2j * np.pi * rng.random(shape))
        half, noise = (complex_noise(rng, (antennas, antennas, draws), variance) for variance in (0.5, 1))
        return cls(receive[:, None] * (half + half.swapaxes(0, 1)) * transmit, noise, transmit / receive)

    def between(self, group: Index, snr_db: Real | float) -> Soundings:
        """Return soundings of the links between groups. `group` is [antenna]; the mean SNR is a scalar or [rx, tx]."""
        heard = self.links * 10 ** (np.asarray(snr_db)[..., None] / 20) + self.noise
        h = np.where((group[:, None] != group)[:, :, None], heard, np.nan)
        return Soundings(h[None], np.arange(h.shape[2]), noise_var=1.0)
