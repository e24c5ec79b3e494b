"""Applies weights that are given on the subcarriers to any waveform inside their band.

The weights of each antenna and stream become an FIR filter of `fft_size` taps, whose response equals them on every
subcarrier and is interpolated in between. Weights that are made from a raw uplink undo the chains' latency, and so
respond before their input. Each stream's taps are therefore centred on its weights' mean delay, which is negative then.
"""

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Index, Real, divide, power
from testbed.core.schedule import Numerology
from testbed_drivers.radio import Samples

_BLOCK_FFT_SIZES = 8
# The most latency that weights can undo, as a share of `fft_size`. With more, a burst leaves `fft_size` samples late.
MOST_ADVANCE = 0.625
# A signal counts as inside the band up to this many subcarriers beyond the outermost ones.
_EDGE_SUBCARRIERS = 2


def spread_samples(numerology: Numerology) -> int:
    """How far the filter spreads a burst, at each end."""
    return (numerology.fft_size + 1) // 2 + numerology.fft_size // 4


def filtered(iq: Samples, response: Complex, numerology: Numerology) -> Samples:
    """Filter and sum the streams, by overlap-add. The result [antenna, sample] begins `spread_samples` before `iq`.

    Args:
        iq: [stream, sample].
        response: [antenna, stream, subcarrier]; or [antenna, subcarrier] if each antenna sends only its own stream.
    """
    size, spread, count = numerology.fft_size, spread_samples(numerology), iq.shape[1]
    block = fft.next_fast_len(min(max(count, 2 * spread) + 2 * spread, _BLOCK_FFT_SIZES * size))
    hop = block - 2 * spread
    blocks = -(-count // hop)
    spectra = fft.fft(np.pad(iq, ((0, 0), (0, blocks * hop - count))).reshape(len(iq), blocks, hop), block)
    response = np.broadcast_to(response, (*response.shape[:-1], numerology.subcarriers))
    result = np.zeros((len(response), blocks + 2, hop), dtype=np.complex64)
    centre = _centres(response, size) if response.ndim == 3 else 0
    delays = np.add.outer(centre, np.arange(size) - size // 2)
    for antenna, own in enumerate(response):
        taps = np.zeros((*own.shape[:-1], block), dtype=np.complex64)
        periodic = fft.ifft(_extended(own, numerology))
        np.put_along_axis(taps, delays + spread, np.take_along_axis(periodic, delays % size, axis=-1), axis=-1)
        gain = fft.fft(taps)
        pieces = fft.ifft(gain * spectra[antenna] if own.ndim == 1 else np.einsum("sk,sbk->bk", gain, spectra))
        result[antenna, :blocks] = pieces[:, :hop]
        result[antenna, 1 : blocks + 1, : 2 * spread] += pieces[:, hop:]
    return np.ascontiguousarray(result.reshape(len(response), -1)[:, : count + 2 * spread])


def _centres(response: Complex, size: int) -> Index:
    """[stream], the delay in samples of the middle tap, which must be the same for all antennas.

    Subcarriers give a delay only modulo `size`. If a response lay across the ends of the taps, its two parts would be
    `size` samples apart, and nulls would hold only on the subcarriers themselves.
    """
    step_rad = np.angle(np.einsum("ask,ask->s", response[..., 1:], response[..., :-1].conj()))
    cycles = (MOST_ADVANCE - np.nan_to_num(step_rad) / (2 * np.pi)) % 1 - MOST_ADVANCE
    return np.clip(np.round(cycles * size), -(size // 4), size // 4).astype(np.intp)


def _extended(response: Complex, numerology: Numerology) -> Samples:
    """Extend [..., subcarrier] to all the FFT's bins, in their order, fading to zero across the guard band.

    A response that stopped at the band's edge would ring for longer than a cyclic prefix. So, with its mean delay
    removed, it is reflected through its last value, which keeps the value and the slope there.
    """
    subcarriers = numerology.subcarriers
    guard = min((numerology.fft_size - subcarriers) // 2, subcarriers - 1)
    step_rad = np.angle(np.sum(response[..., 1:] * response[..., :-1].conj(), axis=-1, keepdims=True))
    delay = np.exp(1j * step_rad * np.arange(-guard, subcarriers + guard))
    slow = response * delay[..., guard : guard + subcarriers].conj()
    slow = np.pad(slow, [(0, 0)] * (slow.ndim - 1) + [(guard, guard)], mode="reflect", reflect_type="odd")
    fade = np.cos(np.pi / 2 * np.arange(1, guard + 1) / (guard + 1)) ** 2
    bins = np.zeros((*response.shape[:-1], numerology.fft_size), dtype=np.complex64)
    window = np.concatenate([fade[::-1], np.ones(subcarriers), fade])
    bins[..., numerology.bins[0] + np.arange(-guard, subcarriers + guard)] = slow * delay * window
    return bins


def share_outside_band(iq: Samples, numerology: Numerology) -> Real:
    """[stream], the share of the energy of `iq` [stream, sample] that lies outside the subcarriers' band."""
    size = fft.next_fast_len(max(iq.shape[1], numerology.fft_size))
    bins = fft.fftfreq(size) * numerology.fft_size
    outside = (bins < numerology.bins[0] - _EDGE_SUBCARRIERS) | (bins > numerology.bins[-1] + _EDGE_SUBCARRIERS)
    # Scaled to a peak of 1, so that the squares neither overflow nor vanish.
    energies = (power(fft.fft(divide(stream, np.abs(stream).max()), size)) for stream in iq)
    return np.array([divide(energy[outside].sum(), energy.sum()) for energy in energies], dtype=np.float64)
