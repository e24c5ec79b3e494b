"""Cyclic-prefix OFDM, scaled as a plain inverse FFT: x(n) = sum_k X_k exp(j 2 pi k n / N) / N."""

from functools import lru_cache

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.schedule import Numerology


def modulate(grid: Complex, numerology: Numerology, first_symbol: int = 0, carrier_hz: float = 0.0) -> Complex:
    """Modulate a resource grid [symbol, subcarrier] into time samples [sample].

    If `carrier_hz` is given, each symbol is rotated by exp(-j 2 pi carrier t), with t the end of its prefix. That is
    NR's phase compensation (TS 38.211, 5.4). Pilots go without it, as it would break their continuity.
    """
    spectrum = np.zeros((len(grid), numerology.fft_size), dtype=np.complex128)
    spectrum[:, numerology.bins] = grid
    pieces = []
    for symbol, body in enumerate(np.fft.ifft(spectrum), first_symbol):
        prefix = numerology.prefix(symbol)
        body_s = (numerology.symbol_start(symbol) + prefix) / numerology.sample_rate_hz
        body = body * np.exp(-2j * np.pi * (carrier_hz * body_s % 1))
        pieces += [body[-prefix:], body]
    return np.concatenate(pieces)


def demodulate(samples: Complex, numerology: Numerology, window_sample: int, body_sample: int) -> Complex:
    """Demodulate one symbol, [..., sample] to [..., subcarrier], with an FFT that begins at `window_sample`.

    `body_sample` is where the symbol's prefix ends. A phase ramp compensates for the FFT's offset from there, so the
    result holds the true delay wherever the FFT window lies.
    """
    size, bins = numerology.fft_size, numerology.bins
    spectrum = np.fft.fft(samples[..., window_sample : window_sample + size].astype(np.complex128))
    return spectrum.take(bins, axis=-1) * _roots_of_unity(size)[bins * (window_sample - body_sample) % size]


@lru_cache(maxsize=4)
def _roots_of_unity(size: int) -> Complex:
    return np.exp(-2j * np.pi * np.arange(size) / size)
