"""The paper's channel model: antenna i receives h_ij = r_i C_ij t_j from j, with C symmetric. The truth is f = t / r.

An SNR is that of a link with |h| = 1.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Real, divide

GAIN_SPREAD = 0.1


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular complex Gaussian values with unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _phasors(rng: np.random.Generator, *shape: int) -> Complex:
    return np.exp(2j * np.pi * rng.random(shape))


def _reciprocal(one_way: Complex) -> Complex:
    upper = np.triu(one_way, 1)
    return upper + upper.swapaxes(-1, -2)


def rayleigh(rng: np.random.Generator, antennas: int, *batch: int) -> Complex:
    """C as [*batch, antenna, antenna], with independent links of mean power 1."""
    return _reciprocal(gaussian(rng, *batch, antennas, antennas))


def by_distance(rng: np.random.Generator, distance_m: Real, loss_exponent: float, draws: int) -> Complex:
    """C as [draw, antenna, antenna], with |C|^2 = (the least distance / distance)^exponent and uniform phases."""
    size = divide(distance_m[distance_m > 0].min(), distance_m) ** (loss_exponent / 2)
    return _reciprocal(size * _phasors(rng, draws, *distance_m.shape))


@dataclass(frozen=True)
class ChainGains:
    """The transmit and receive chains' complex gains t and r, each [draw, antenna]."""

    transmit: Complex
    receive: Complex

    @classmethod
    def drawn(cls, rng: np.random.Generator, draws: int, antennas: int, spread: float = GAIN_SPREAD) -> Self:
        """Draw uniform phases, and gains uniform in 1 +- `spread`. The first antenna has f = 1."""
        shape = (2, draws, antennas)
        transmit, receive = rng.uniform(1 - spread, 1 + spread, shape) * _phasors(rng, *shape)
        transmit[:, 0] = receive[:, 0]
        return cls(transmit, receive)

    @property
    def f(self) -> Complex:
        return self.transmit / self.receive

    def around(self, air: Complex) -> Complex:
        """Apply the chains to the propagation channel: h = r C t. Both C and h are [..., draw, rx, tx]."""
        return self.receive[:, :, None] * air * self.transmit[:, None]
