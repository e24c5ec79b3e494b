"""Estimates a link's complex gain from a capture of a known waveform that the sender loops.

    capture(n) = gain * waveform(n - delay) + offset + noise

The delay is unknown, fractional and different in every capture, so it says nothing about the RF chains. The gain is
that of the strongest path at the carrier frequency, once the phase slope of that delay is removed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from testbed.core.arrays import Complex, power
from testbed.core.errors import InputError

_OVERSAMPLING = 4
# Over all delays, noise power peaks at about log(period) times its mean. One peak in 3,000 is this much higher.
_DETECTION_MARGIN = 8.0


@dataclass(frozen=True)
class LinkGain:
    """A link's gain and its error variance. `explained` is the fraction of the capture's power in the waveform."""

    gain: complex
    noise_var: float
    explained: float


class LoopedWaveform:
    """A matched filter for one period of a waveform [sample]."""

    def __init__(self, waveform: Complex) -> None:
        self._period = len(waveform)
        self._cycles = fft.fftfreq(self._period)
        self._spectrum = fft.fft(waveform.astype(np.complex128))
        self._spectrum[0] = 0  # Removing the receiver's DC offset also removes the waveform's mean.
        energy = power(self._spectrum)
        centre = energy @ self._cycles / max(energy.sum(), np.finfo(float).tiny)
        spread = energy @ (self._cycles - centre) ** 2 / max(energy.sum(), np.finfo(float).tiny)
        if energy.sum() < 1e-9 * self._period * power(waveform).sum() or spread * self._period**2 < 1:
            raise InputError(
                "The waveform is silent or a single tone, so its phase cannot be told from its timing. "
                "Give the modulated waveform that was sent."
            )
        # If the spectrum is centred off the carrier, a delay error is also a phase error. The gain's variance grows
        # by 1 + centre^2 / (2 spread), where centre and spread are the mean and the variance of the frequency.
        self._variance_inflation = 1 + centre**2 / spread / 2

    def _delayed(self, delay: float, count: int) -> Complex:
        period = fft.ifft(self._spectrum * np.exp(-2j * np.pi * self._cycles * delay))
        looped = np.resize(period, count)
        return looped - looped.mean()

    def _correlate(self, samples: Complex, oversampling: int) -> Complex:
        """[period * oversampling]: the circular cross-correlation of `samples` with the waveform."""
        folded = np.pad(samples, (0, -len(samples) % self._period)).reshape(-1, self._period).sum(axis=0)
        padded = np.zeros(self._period * oversampling, dtype=np.complex128)
        padded[np.round(self._cycles * self._period).astype(int)] = fft.fft(folded) * self._spectrum.conj()
        return fft.ifft(padded) * oversampling

    def measure(self, capture: Complex) -> LinkGain | None:
        """Fit the delay and the gain to `capture` [sample], or return None if the waveform is not detected.

        With m the delayed waveform and x the capture, gain = m^H x / |m|^2. Its variance is the mean power of the
        residual's correlation with the waveform, over |m|^4, times the inflation that the unknown delay causes.
        """
        if not np.isfinite(capture).all() or not capture.any():
            return None
        samples = capture.astype(np.complex128) - capture.mean()

        def unexplained(delay: float) -> float:
            model = self._delayed(delay, len(samples))
            return float(-(abs(np.vdot(model, samples)) ** 2) / power(model).sum())

        coarse = power(self._correlate(samples, _OVERSAMPLING)).argmax() / _OVERSAMPLING
        step = 2 / _OVERSAMPLING
        fine = minimize_scalar(lambda shift: unexplained(coarse + shift), bounds=(-step, step), method="bounded")
        model = self._delayed(coarse + fine.x, len(samples))
        energy = power(model).sum()
        gain = np.vdot(model, samples) / energy
        # The residual goes through the same matched filter, so that only noise in the waveform's band counts.
        noise_var = power(self._correlate(samples - gain * model, 1)).mean() / energy**2
        if abs(gain) ** 2 <= (np.log(self._period) + _DETECTION_MARGIN) * noise_var:
            return None
        explained = abs(gain) ** 2 * energy / power(samples).sum()
        return LinkGain(complex(gain), float(noise_var * self._variance_inflation), float(explained))
