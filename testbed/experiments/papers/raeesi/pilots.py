"""The pilots that the array receives. Except in `soundings`, noise has unit variance, so a power is also an SNR."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, power
from testbed.experiments.papers.raeesi.hardware import ANTENNAS, FrontEnds, Mismatch, scattering, within
from testbed_drivers.sim.world import complex_noise

UPLINK_SNR, OUTWARD_SNR, RETURN_SNR = 1.0, 10.0, 1.0
_NEIGHBOUR_SNR = 1e8


def uplinks(count: int, users: int, rng: np.random.Generator) -> tuple[Complex, Complex]:
    """Rayleigh G [count, antenna, user], and its LMMSE estimate from as many pilots as there are users, (1)."""
    uplink, energy = complex_noise(rng, (count, ANTENNAS, users), 1), UPLINK_SNR * users
    heard = energy**0.5 * uplink + complex_noise(rng, uplink.shape, 1)
    return uplink, heard * energy**0.5 / (energy + 1)


@dataclass(frozen=True)
class RoundTrip:
    """The array's measurements when the users echo its pilots.

    `uplink` [subcarrier, antenna, user] is the estimate of G. `echo` [subcarrier, antenna, antenna] is G conj(H) plus
    noise, which is (16) with the pilots and their power divided out.
    """

    uplink: Complex
    echo: Complex

    @classmethod
    def through(cls, mismatch: Mismatch, subcarriers: int, rng: np.random.Generator) -> Self:
        uplink, estimate = uplinks(subcarriers, len(mismatch.users), rng)
        # The pilots are the unitary DFT matrix.
        at_users = OUTWARD_SNR**0.5 * np.fft.fft(mismatch.downlink(uplink), norm="ortho")
        at_users += complex_noise(rng, at_users.shape, 1)
        at_array = RETURN_SNR**0.5 * uplink @ at_users.conj()
        at_array += complex_noise(rng, at_array.shape, 1)
        return cls(estimate, np.fft.fft(at_array, norm="ortho") / (OUTWARD_SNR * RETURN_SNR) ** 0.5)


def soundings(hardware: FrontEnds, rng: np.random.Generator) -> Complex:
    """Return the links [rx, tx] as measured with one antenna sending at a time, at a mean neighbour SNR of 80 dB."""
    noise_var = float(power(scattering())[within(1) & ~within(0)].mean()) / _NEIGHBOUR_SNR
    return hardware.between + complex_noise(rng, hardware.between.shape, noise_var)
