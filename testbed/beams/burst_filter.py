"""Applies weights that are given on the subcarriers to any waveform inside their band.

The weights of each antenna and stream become an FIR filter of `fft_size` taps, whose response equals them on every
subcarrier and is interpolated in between. The taps are centred on time zero, because weights that are made from a raw
uplink undo the chains' latency, and so respond before their input.
"""

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Real, divide, power
from testbed.core.schedule import Numerology
from testbed_drivers.radio import Samples

_BLOCK_FFT_SIZES = 8
# A signal counts as inside the band up to this many subcarriers beyond the outermost ones.
_EDGE_SUBCARRIERS = 2


def spread_samples(numerology: Numerology) -> int:
    """How far the filter spreads a burst, at each end."""
    return (numerology.fft_size + 1) // 2


def filtered(iq: Samples, response: Complex, numerology: Numerology) -> Samples:
    """Filter and sum the streams, by overlap-add. The result [antenna, sample] begins `spread_samples` before `iq`.

    Args:
        iq: [stream, sample].
        response: [antenna, stream, subcarrier]; or [antenna, subcarrier] if each antenna sends only its own stream.
    """
    size, spread, count = numerology.fft_size, spread_samples(numerology), iq.shape[1]
    block = fft.next_fast_len(min(max(count, size) + size, _BLOCK_FFT_SIZES * size))
    hop = block - size
    blocks = -(-count // hop)
    spectra = fft.fft(np.pad(iq, ((0, 0), (0, blocks * hop - count))).reshape(len(iq), blocks, hop), block)
    result = np.zeros((len(response), blocks + 2, hop), dtype=np.complex64)
    for antenna, own in enumerate(response):
        gain = fft.fft(np.roll(fft.ifft(_extended(own, numerology)), spread, axis=-1), block)
        pieces = fft.ifft(gain * spectra[antenna] if own.ndim == 1 else np.einsum("sk,sbk->bk", gain, spectra))
        result[antenna, :blocks] = pieces[:, :hop]
        result[antenna, 1 : blocks + 1, :size] += pieces[:, hop:]
    return np.ascontiguousarray(result.reshape(len(response), -1)[:, : count + 2 * spread])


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
