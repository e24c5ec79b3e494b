"""16-QAM through the paper's MMSE pre-equaliser, (1) and (2). With the estimated downlink G as [user, antenna]:

    F = G^H (G G^H + a I)^-1        heard = H F d + noise / beta        beta^2 = antennas / ||F||^2

where a is the number of users times the noise variance. The users do not equalise: they slice `heard` directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.beams import qam
from testbed.beams.precoders import precode
from testbed.core.arrays import Complex, Mask, decibels, divide, power
from testbed.experiments.papers.petermann.channels import GUARD_SAMPLES, SUBCARRIERS, gaussian

_SYMBOLS = 16


def noise_var(ebn0_db: float) -> float:
    """Return the noise variance for unit transmit power per user, allowing for the energy in the guard interval."""
    return (1 + GUARD_SAMPLES / SUBCARRIERS) / qam.BITS * 10 ** (-ebn0_db / 10)


def pre_equaliser(believed: Complex, ridge: float) -> Complex:
    """Return F [subcarrier, antenna, stream] for the downlink estimate [subcarrier, antenna, user] and a = `ridge`.

    `precode` normalises each column. The paper's column f minimises ||G f - e||^2 + a ||f||^2, so that condition is
    used to restore its length.
    """
    snr_db = decibels(believed.shape[2] * power(believed).mean() / ridge)
    unit = precode(believed.transpose(1, 2, 0), "mmse", snr_db=snr_db).transpose(2, 0, 1)
    through = believed.swapaxes(1, 2) @ unit
    return unit * (np.einsum("kuu->ku", through).real / (power(through).sum(axis=1) + ridge))[:, None]


@dataclass(frozen=True)
class Traffic:
    """Random bits and noise for counting bit errors. All cases share them, which makes their ratios more precise.

    `downlink` is the true channel, [sample, user, antenna]. `symbols` and `noise` are [sample, user, symbol].
    """

    downlink: Complex
    bits: Mask
    symbols: Complex
    noise: Complex

    @classmethod
    def over(cls, downlink: Complex, rng: np.random.Generator) -> Self:
        """Draw traffic for the true `downlink` [..., antenna, user]."""
        flat = downlink.reshape(-1, *downlink.shape[-2:]).swapaxes(1, 2)
        bits = rng.random((*flat.shape[:2], _SYMBOLS, qam.BITS)) < 0.5
        return cls(flat, bits, qam.symbols_of(bits), gaussian(rng, *bits.shape[:3]))

    def error_rates(self, believed: Complex, ebn0s_db: Sequence[float], uncertainty_var: float = 0.0) -> list[float]:
        """Return the bit error rate at each Eb/N0, when precoding for the estimate `believed` [..., antenna, user].

        A robust pre-equaliser adds each link's `uncertainty_var` to the noise variance.
        """
        _, users, antennas = self.downlink.shape
        rates = []
        for variance in map(noise_var, ebn0s_db):
            weights = pre_equaliser(believed.reshape(-1, antennas, users), users * (variance + uncertainty_var))
            beta = np.sqrt(divide(antennas, power(weights).sum(axis=(1, 2), keepdims=True)))
            heard = self.downlink @ weights @ self.symbols + self.noise * divide(np.sqrt(variance), beta)
            rates.append(int(np.count_nonzero(qam.bits_of(heard) != self.bits)) / self.bits.size)
        return rates
