"""What users make of precoded symbols, from their samples and the symbols that were sent alone.

On a subcarrier, user u hears y = sum_v g_uv s_v + noise. The bit errors and the EVM are those of a receiver that learns
its own gain from the pilots. The other figures come from g as fitted to all the symbols, as test equipment would.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.beams import qam
from testbed.core.arrays import Complex, Mask, Real, divide, power

_DATA_SYMBOLS, _FEWEST_PILOTS = 12, 8


@dataclass(frozen=True)
class Streams:
    """`symbols` is [subcarrier, stream, symbol]: pilots that are orthogonal over the symbols, then those of `bits`."""

    symbols: Complex
    bits: Mask

    @classmethod
    def drawn(cls, subcarriers: int, users: int, rng: np.random.Generator) -> Self:
        count = max(_FEWEST_PILOTS, 2 * users)
        cover = np.outer(np.arange(users), np.arange(count)) / count
        # Random phases across the band keep the peaks as low as the data's.
        pilots = np.exp(2j * np.pi * (cover + rng.random((subcarriers, users, 1))))
        bits = rng.random((subcarriers, users, _DATA_SYMBOLS, qam.BITS)) < 0.5
        return cls(np.concatenate([pilots, qam.symbols_of(bits)], axis=2), bits)


@dataclass(frozen=True)
class ReceivedStreams:
    """Each is [user] but `points`, the equalised data [user, point].

    Attributes:
        signal, leak: The mean power of its own stream, and of the others' together.
        error: The mean squared error of `points`.
        bit_errors: Out of `bits` each.
        efficiency: The mean of log2(1 + SINR), in bit/s/Hz.
    """

    signal: Real
    leak: Real
    error: Real
    bit_errors: Real
    bits: int
    efficiency: Real
    points: Complex


def received(heard: Complex, streams: Streams) -> ReceivedStreams:
    """`heard` is [subcarrier, user, symbol]."""
    sent, (_, users, count) = streams.symbols, heard.shape
    fit = np.linalg.pinv(sent)
    for _ in range(2):
        # A user's own oscillator turns all its subcarriers alike, and any receiver follows that.
        rotated = np.sum(heard * (heard @ fit @ sent).conj(), axis=0)
        heard = heard * np.exp(-1j * np.angle(rotated))
    gain = heard @ fit
    own = np.einsum("kuu->ku", gain)
    noise = power(heard - gain @ sent).sum(axis=2) / (count - users)
    # The noise in a fitted gain adds to its square, and nothing shows below a tenth of that.
    in_fit = (noise[:, :, None] * power(fit).sum(axis=1)[:, None]).mean(axis=0)
    powers = np.maximum(power(gain).mean(axis=0) - in_fit, in_fit / 10)
    disturbance = power(heard - own[:, :, None] * sent).sum(axis=2) / (count - 1)

    pilots = count - _DATA_SYMBOLS
    learned = np.mean(heard[:, :, :pilots] * sent[:, :, :pilots].conj(), axis=2, keepdims=True)
    points = divide(heard[:, :, pilots:], learned)
    error = power(points - sent[:, :, pilots:])
    return ReceivedStreams(
        signal=np.diag(powers),
        leak=powers.sum(axis=1) - np.diag(powers),
        # Weighted by the gain, or else the deepest fade would be all that it shows.
        error=divide((error * power(learned)).mean(axis=(0, 2)), power(learned).mean(axis=(0, 2))),
        bit_errors=(qam.bits_of(points) != streams.bits).sum(axis=(0, 2, 3)),
        bits=streams.bits[:, 0].size,
        efficiency=np.log2(1 + divide(power(own), disturbance)).mean(axis=0),
        points=points.swapaxes(0, 1).reshape(users, -1),
    )
