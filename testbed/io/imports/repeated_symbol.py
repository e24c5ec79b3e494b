"""Channels from slots that hold a burst of one OFDM symbol, repeated with its cyclic prefix, amid silence.

    slot(n) = (h * burst)(n - arrival) + offset + noise

The receiver's DC offset is left out with the subcarrier at the carrier.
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
    """Each [link]. `explained` is the share of the slots' power in the strongest path."""

    sample: Index
    heard: Mask
    explained: Real


@dataclass(frozen=True)
class FftWindows:
    """Where the FFTs of a burst begin, and the phase ramp [subcarrier] that refers them to a common instant."""

    starts: Index
    ramp: Complex


class RepeatedSymbol:
    """`copies` of `symbol` [sample], each after a cyclic prefix."""

    def __init__(self, symbol: Complex, prefix_samples: int, copies: int) -> None:
        self.size, self.period = len(symbol), len(symbol) + prefix_samples
        self._burst = np.tile(np.append(symbol[self.size - prefix_samples :], symbol), copies)
        # With no prefix, the first copy serves as one for the rest.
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
        """The start of the burst in `slots` [frame, link, sample]: the peak of its matched filter, in power."""
        samples, burst = slots.shape[-1], len(self._burst)
        lags = np.arange(self.size // 2 - burst, samples - self.size // 2 + 1)
        # Weighed by the part of the burst that is in the slot, or one that is cut would fit as well a copy earlier.
        total = np.append(0, np.cumsum(power(self._burst)))
        inside = total[np.minimum(samples - lags, burst)] - total[np.maximum(-lags, 0)]
        size = fft.next_fast_len(samples + burst)
        matched = fft.fft(self._burst, size).conj().astype(np.complex64)
        centred = slots - slots.mean(axis=-1, keepdims=True)
        profile = divide(power(fft.ifft(fft.fft(centred, size) * matched)).sum(axis=0)[:, lags], inside)
        looks = np.maximum(slots.any(axis=-1).sum(axis=0), 1)
        peak, floor = profile.max(axis=1), np.median(profile, axis=1) * np.vectorize(noise_peak)(looks)
        return Arrival(lags[profile.argmax(axis=1)], peak > 2 * floor, divide(peak, power(centred).sum(axis=(0, 2))))

    def windows(self, arrival: int, origin: int, slot_samples: int) -> FftWindows:
        """For a burst that starts at `arrival`: half-way into each prefix, for the copies that lie in the slot.

        The ramp puts back the windows' distance from a burst at `origin`. So a channel keeps its true delay
        wherever its windows lie, and their place cannot pass for a delay in a radio.
        """
        early = self._guard // 2
        starts = np.arange(self._guard, len(self._burst) - self.size + 1, self.period) + arrival - early
        starts = starts[(starts >= 0) & (starts + self.size <= slot_samples)]
        if len(starts) == 0:
            raise InputError(
                f"Its pilots arrive at sample {arrival}, so no whole symbol lies in a slot. "
                "Record with a longer ofdm_tx_zero_prefix and ofdm_tx_zero_postfix."
            )
        return FftWindows(starts, np.exp(-2j * np.pi * self.bins * (arrival - early - origin) / self.size))

    def channel(self, slots: Complex, windows: FftWindows) -> tuple[Complex, Real]:
        """h [..., subcarrier] from `slots` [..., sample], and [...] its noise variance over `noise_gain`.

        The noise is the scatter between the copies, and no less than that of rounding to integers.
        """
        copies = len(windows.starts)
        spectra = fft.fft(slots[..., windows.starts[:, None] + np.arange(self.size)])[..., self.bins]
        mean = spectra.mean(axis=-2)
        scatter = power(spectra - mean[..., None, :]).mean(axis=(-2, -1)) / max(copies - 1, 1)
        equaliser = (windows.ramp / self._spectrum).astype(np.complex64)
        return mean * equaliser, np.maximum(scatter, self.size / 6 / copies)

    def repeats(self, windows: FftWindows) -> tuple[slice, slice]:
        """Two stretches of a slot that are alike but for a carrier offset: the copies, or a prefix and its source."""
        first, last = int(windows.starts[0]), int(windows.starts[-1])
        if first == last:
            return slice(first, first + self._guard // 2), slice(
                first + self.size, first + self.size + self._guard // 2
            )
        return slice(first, last + self.size - self.period), slice(first + self.period, last + self.size)
