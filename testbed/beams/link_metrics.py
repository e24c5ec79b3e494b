"""Measures what users receive, from only their samples and the symbols that were sent.

On a subcarrier, user u hears y = sum_v g_uv s_v + noise. The bit errors and the EVM are those of a receiver that
estimates its own gain from the pilots. The other figures use g as fitted to all the symbols, as test equipment would.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.beams import qam
from testbed.core.arrays import Complex, Mask, Real, divide, power

_DATA_SYMBOLS, _FEWEST_PILOTS = 12, 8


@dataclass(frozen=True)
class Streams:
    """The `symbols` [subcarrier, stream, symbol] to send: pilots that are orthogonal in time, then QAM for `bits`."""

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
    """What each user received. Every array is [user], except `points`, the equalised data [user, point].

    Attributes:
        signal, leak: The mean power of the user's own stream, and of all the other streams together.
        error: The mean squared error of `points`.
        bit_errors: The number of errors among the `bits` sent to each user.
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
    """Measure the streams in `heard` [subcarrier, user, symbol]."""
    sent, (_, users, count) = streams.symbols, heard.shape
    fit = np.linalg.pinv(sent)
    for _ in range(2):
        # Remove the common phase error of each user's oscillator, as any OFDM receiver does.
        rotated = np.sum(heard * (heard @ fit @ sent).conj(), axis=0)
        heard = heard * np.exp(-1j * np.angle(rotated))
    gain = heard @ fit
    own = np.einsum("kuu->ku", gain)
    noise = power(heard - gain @ sent).sum(axis=2) / (count - users)
    # Noise biases |g|^2 upwards by the variance of the fit. Subtract that, with a floor at a tenth of it.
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
        # Weighted by the gain, or the deepest fade would dominate.
        error=divide((error * power(learned)).mean(axis=(0, 2)), power(learned).mean(axis=(0, 2))),
        bit_errors=(qam.bits_of(points) != streams.bits).sum(axis=(0, 2, 3)),
        bits=streams.bits[:, 0].size,
        efficiency=np.log2(1 + divide(power(own), disturbance)).mean(axis=0),
        points=points.swapaxes(0, 1).reshape(users, -1),
    )
