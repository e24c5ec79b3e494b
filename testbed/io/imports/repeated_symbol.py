"""Estimates channels from slots that hold one burst: an OFDM symbol, repeated with its cyclic prefix.

    slot(n) = (h * burst)(n - arrival) + offset + noise

The rest of the slot is silent. The DC subcarrier is not used, which removes the receiver's DC offset.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.core.errors import InputError
from testbed.phy.timing import noise_peak

_LEAST_SUBCARRIERS = 8


class Arrival(NamedTuple):
    """Each [link]: the burst's first sample, whether it was detected, and the strongest path's share of the power."""

    sample: Index
    heard: Mask
    explained: Real


@dataclass(frozen=True)
class BurstWindows:
    """Where the FFTs of a burst begin, and the phase ramp [subcarrier] that refers them to a common instant."""

    starts: Index
    ramp: Complex


class RepeatedSymbol:
    """A pilot burst made of `copies` of `symbol` [sample], each after a cyclic prefix."""

    def __init__(self, symbol: Complex, prefix_samples: int, copies: int) -> None:
        self.size, self.period = len(symbol), len(symbol) + prefix_samples
        self._burst = np.tile(np.append(symbol[self.size - prefix_samples :], symbol), copies)
        # With no prefix, the first copy acts as the cyclic prefix of the others.
        self._guard = prefix_samples or self.size
        if len(self._burst) < self._guard + self.size:
            raise InputError("Its pilot is one symbol with no cyclic prefix, so echoes spoil it. Record with cp_size.")
        self.slack_samples = 0.4 * self._guard
        spectrum = fft.fft(symbol)
        bins = np.arange(self.size) - self.size // 2
        self.bins = bins[(power(spectrum[bins]) > power(spectrum[1:]).max() / 100) & (bins != 0)]
        if len(self.bins) < _LEAST_SUBCARRIERS:
            raise InputError("Its pilot is silent, or has too few subcarriers to be timed. Record with an OFDM pilot.")
        self._spectrum = spectrum[self.bins]
        gain = 1 / power(self._spectrum)
        self.noise_gain = gain if np.ptp(gain) > 0.02 * gain.min() else gain.mean(keepdims=True)

    def find(self, slots: Complex) -> Arrival:
        """Find the burst in `slots` [frame, link, sample], at the matched filter's peak power over all frames."""
        samples, burst = slots.shape[-1], len(self._burst)
        lags = np.arange(self.size // 2 - burst, samples - self.size // 2 + 1)
        # Normalise by the burst's energy inside the slot. Otherwise a truncated burst fits as well one copy earlier.
        total = np.append(0, np.cumsum(power(self._burst)))
        inside = total[np.minimum(samples - lags, burst)] - total[np.maximum(-lags, 0)]
        size = fft.next_fast_len(samples + burst)
        matched = fft.fft(self._burst, size).conj().astype(np.complex64)
        centred = slots - slots.mean(axis=-1, keepdims=True)
        profile = divide(power(fft.ifft(fft.fft(centred, size) * matched)).sum(axis=0)[:, lags], inside)
        looks = np.maximum(slots.any(axis=-1).sum(axis=0), 1)
        peak, floor = profile.max(axis=1), np.median(profile, axis=1) * np.vectorize(noise_peak)(looks)
        return Arrival(lags[profile.argmax(axis=1)], peak > 2 * floor, divide(peak, power(centred).sum(axis=(0, 2))))

    def windows(self, arrival: int, origin: int, slot_samples: int) -> BurstWindows:
        """Start an FFT half-way into each cyclic prefix of a burst at `arrival`, for the copies that lie in the slot.

        The phase ramp refers the windows to a burst at `origin`. A channel then keeps its true delay wherever the
        windows lie, and their position is not mistaken for a delay in a radio.
        """
        early = self._guard // 2
        starts = np.arange(self._guard, len(self._burst) - self.size + 1, self.period) + arrival - early
        starts = starts[(starts >= 0) & (starts + self.size <= slot_samples)]
        if len(starts) == 0:
            raise InputError(
                f"Its pilots arrive at sample {arrival}, so no whole symbol lies in a slot. "
                "Record with a longer ofdm_tx_zero_prefix and ofdm_tx_zero_postfix."
            )
        return BurstWindows(starts, np.exp(-2j * np.pi * self.bins * (arrival - early - origin) / self.size))

    def channel(self, slots: Complex, windows: BurstWindows) -> tuple[Complex, Real]:
        """Estimate h [..., subcarrier] from `slots` [..., sample], and [...] its noise variance over `noise_gain`.

        With Y_c the FFT of copy c of C, and X that of the symbol, h = mean(Y_c) ramp / X. The variance of mean(Y_c) is
        sum |Y_c - mean(Y_c)|^2 / (C (C - 1)), averaged over the subcarriers. It is at least size / (6 C), the
        quantisation noise of integer I and Q. `noise_gain` is 1 / |X|^2.
        """
        copies = len(windows.starts)
        spectra = fft.fft(slots[..., windows.starts[:, None] + np.arange(self.size)])[..., self.bins]
        mean = spectra.mean(axis=-2)
        scatter = power(spectra - mean[..., None, :]).mean(axis=(-2, -1)) / max(copies - 1, 1)
        equaliser = (windows.ramp / self._spectrum).astype(np.complex64)
        return mean * equaliser, np.maximum(scatter, self.size / 6 / copies)

    def repeats(self, windows: BurstWindows) -> tuple[slice, slice]:
        """Two parts of a slot that differ only by the rotation of a carrier frequency offset.

        They are successive copies, or for a single copy, its cyclic prefix and the end of the symbol.
        """
        first, last = int(windows.starts[0]), int(windows.starts[-1])
        if first == last:
            return slice(first, first + self._guard // 2), slice(
                first + self.size, first + self.size + self._guard // 2
            )
        return slice(first, last + self.size - self.period), slice(first + self.period, last + self.size)
