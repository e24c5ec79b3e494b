"""The gain of a link from a capture of any known waveform that the sender loops.

    capture(n) = gain * waveform(n - delay) + offset + noise

The delay is unknown, fractional, and different in every capture, so it says nothing about the chains. The
gain is that of the strongest path, carried to the carrier along that delay.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from testbed.core.arrays import Complex, power
from testbed.core.errors import InputError

_OVERSAMPLING = 4
# Noise alone peaks at about log(period) times its mean; it exceeds that by this much once in 3,000.
_DETECTION_MARGIN = 8.0


@dataclass(frozen=True)
class LinkGain:
    """`explained` is the share of the capture's power that the waveform accounts for."""

    gain: complex
    noise_var: float
    explained: float


class LoopedWaveform:
    def __init__(self, waveform: Complex) -> None:
        self._period = len(waveform)
        self._cycles = fft.fftfreq(self._period)
        self._spectrum = fft.fft(waveform.astype(np.complex128))
        self._spectrum[0] = 0  # The receiver's DC offset is fitted, and takes the waveform's mean with it.
        energy = power(self._spectrum)
        centre = energy @ self._cycles / max(energy.sum(), np.finfo(float).tiny)
        spread = energy @ (self._cycles - centre) ** 2 / max(energy.sum(), np.finfo(float).tiny)
        if energy.sum() < 1e-9 * self._period * power(waveform).sum() or spread * self._period**2 < 1:
            raise InputError(
                "The waveform is silent or a single tone, so its phase cannot be told from its timing. "
                "Give the modulated waveform that was sent."
            )
        # Off the carrier, an error in the delay is also an error in the phase.
        self._lever = 1 + centre**2 / spread / 2

    def _delayed(self, delay: float, count: int) -> Complex:
        period = fft.ifft(self._spectrum * np.exp(-2j * np.pi * self._cycles * delay))
        looped = np.resize(period, count)
        return looped - looped.mean()

    def _correlate(self, samples: Complex, oversampling: int) -> Complex:
        """Against the waveform at every delay, as [period * oversampling]."""
        folded = np.pad(samples, (0, -len(samples) % self._period)).reshape(-1, self._period).sum(axis=0)
        padded = np.zeros(self._period * oversampling, dtype=np.complex128)
        padded[np.round(self._cycles * self._period).astype(int)] = fft.fft(folded) * self._spectrum.conj()
        return fft.ifft(padded) * oversampling

    def measure(self, capture: Complex) -> LinkGain | None:
        """None when the waveform does not stand out from the noise in `capture` [sample]."""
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
        # What is left, seen through the same filter: only noise inside the waveform's band counts.
        noise_var = power(self._correlate(samples - gain * model, 1)).mean() / energy**2
        if abs(gain) ** 2 <= (np.log(self._period) + _DETECTION_MARGIN) * noise_var:
            return None
        explained = abs(gain) ** 2 * energy / power(samples).sum()
        return LinkGain(complex(gain), float(noise_var * self._lever), float(explained))
