"""The paper's two lower bounds on spectral efficiency. User k hears stream i with the gain g_ki = beta h_k^T u_i.

The constant beta normalises the mean transmit power, (9). Means are over the channels, the hardware and the users.
"""

from dataclasses import dataclass, field

import numpy as np

from testbed.beams.precoders import precode
from testbed.core.arrays import Complex, power
from testbed.experiments.papers.raeesi.hardware import Mismatch
from testbed_drivers.sim.world import complex_noise

PRECODERS = ("zf", "mrt")
COHERENCE_SYMBOLS = 250


def blind_weights(uplink: Complex, precoder: str) -> Complex:
    """Return the uncorrected precoder U of (8), from the estimate of G. Both are [channel, antenna, user].

    `precode` gives each stream unit power. Users with no pilots need the paper's scaling, which keeps ZF's gain fixed.
    """
    unit = precode(uplink.transpose(1, 2, 0), precoder).transpose(2, 0, 1)
    gain = (uplink * unit).sum(axis=1, keepdims=True)
    return unit / gain if precoder == "zf" else unit * gain


@dataclass
class DownlinkGains:
    """Collects the downlink gains and transmit powers of one method and precoder, over all the draws."""

    _gains: list[Complex] = field(default_factory=list)
    _powers: list[float] = field(default_factory=list)

    def add(self, downlink: Complex, blind: Complex, estimate: Mismatch) -> None:
        """Precode with B^-1 U A^-1, (14), and record the gains through `downlink` [channel, user, antenna]."""
        weights = np.linalg.inv(estimate.array) @ blind / estimate.users
        self._gains.append(downlink @ weights)
        self._powers.append(float(power(weights).sum()) / len(weights))

    def gains(self) -> Complex:
        """Return the normalised gains g [channel, user, stream] of all the draws."""
        return np.concatenate(self._gains) / np.sqrt(np.mean(self._powers))


def without_pilots(gains: Complex, snr: float) -> float:
    """The spectral efficiency (31) to (33) in bit/s/Hz, for users who know only their mean gain m:

    K (1 - K / T) log2(1 + snr |m|^2 / (snr (E sum_i |g_ki|^2 - |m|^2) + 1))
    """
    users = gains.shape[1]
    useful = abs(np.einsum("cuu->cu", gains).mean()) ** 2
    disturbing = power(gains).sum(axis=2).mean() - useful
    return float(users * (1 - users / COHERENCE_SYMBOLS) * np.log2(1 + useful / (disturbing + 1 / snr)))


def with_pilots(gains: Complex, snr: float, rng: np.random.Generator) -> float:
    """The spectral efficiency (34) and (35) in bit/s/Hz, with an LMMSE estimate e of each gain from K downlink pilots:

    K (1 - 2 K / T) E log2(1 + |e_kk|^2 / (sum_i var(g_ki - e_ki) + sum_(i != k) |e_ki|^2 + 1 / snr))
    """
    users = gains.shape[1]
    own, noise_var = np.eye(users, dtype=bool), 1 / (users * snr)
    mean = own * gains[:, own].mean()
    variance = np.where(own, gains[:, own].var(), power(gains[:, ~own]).mean())
    trust = variance / (variance + noise_var)
    learned = power(mean + trust * (gains + complex_noise(rng, gains.shape, noise_var) - mean))
    disturbing = (trust * noise_var).sum(axis=1) + (learned * ~own).sum(axis=2)
    rate = np.log2(1 + learned[:, own] / (disturbing + 1 / snr)).mean()
    return float(users * (1 - 2 * users / COHERENCE_SYMBOLS) * rate)
