"""Estimates a link's complex gain from a capture of a known waveform that the sender loops.

    capture(n) = gain * waveform(n - delay) exp(j 2 pi cycles n) + DC offset + noise

The delay is unknown, fractional and different in every capture, so it says nothing about the RF chains. The gain is
that of the strongest path at the carrier frequency, once the phase slope of that delay is removed. `cycles` is
the sender's carrier frequency offset from the receiver, per sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from testbed.core.arrays import Complex, divide, power
from testbed.core.errors import InputError

_OVERSAMPLING = 4
# Over all delays, noise power peaks at about log(period) times its mean. One peak in 3,000 is this much higher.
_DETECTION_MARGIN = 8.0
# An offset counts if it rotates a capture by this many cycles, and the waveform then explains this many times as much.
_LEAST_CYCLES, _BETTER = 0.15, 1.05
# The search over whole cycles takes at most this many values each way, and prefers the smaller of two that are alike.
_MOST_SEARCHED, _ALIKE = 2**20, 0.997
_LAGS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89)


@dataclass(frozen=True)
class LinkGain:
    """A link's gain and its error variance. `explained` is the fraction of the capture's power in the waveform.

    `cycles` is the frequency offset per sample, or 0 if none is clear. The gain is that at the first sample.
    """

    gain: complex
    noise_var: float
    explained: float
    cycles: float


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

    def _folded(self, samples: Complex) -> Complex:
        return np.pad(samples, (0, -len(samples) % self._period)).reshape(-1, self._period).sum(axis=0)

    def _correlate(self, samples: Complex, oversampling: int) -> Complex:
        """[period * oversampling]: the circular cross-correlation of `samples` with the waveform."""
        folded = self._folded(samples)
        padded = np.zeros(self._period * oversampling, dtype=np.complex128)
        padded[np.round(self._cycles * self._period).astype(int)] = fft.fft(folded) * self._spectrum.conj()
        return fft.ifft(padded) * oversampling

    def measure(self, capture: Complex) -> LinkGain | None:
        """Fit the delay, the gain and any clear frequency offset to `capture` [sample]. None if nothing is detected."""
        if not np.isfinite(capture).all() or not capture.any():
            return None
        samples = capture.astype(np.complex128) - capture.mean()
        best, model = self._fit(samples, 0.0)
        tried = [_strongest_tone(samples * model.conj())]
        if len(samples) > 1.1 * self._period:
            # From one period to the next, the offset shows whatever the waveform is, apart from whole cycles.
            tried.append(
                float(np.angle(np.vdot(samples[: -self._period], samples[self._period :]))) / 2 / np.pi / self._period
            )
        if best is not None and max(map(abs, tried)) * len(samples) < _LEAST_CYCLES:
            return best
        tried.append(_strongest_tone(samples * self._delayed(self._delay_at_any_offset(samples), len(samples)).conj()))
        fits = filter(None, (self._fit(samples, cycles)[0] for cycles in tried))
        found = max(fits, key=lambda fit: fit.explained, default=None)
        if found is None or (best is not None and found.explained < _BETTER * best.explained):
            return best
        _, model = self._fit(samples, found.cycles + self._whole_cycles(samples, found.cycles) / self._period)
        cycles = _strongest_tone(samples * model.conj())
        return self._fit(samples, cycles)[0] if abs(cycles) * len(samples) >= _LEAST_CYCLES else best

    def _whole_cycles(self, samples: Complex, cycles: float) -> int:
        """By how many cycles in a period the offset is still wrong. In a chirp, a wrong delay nearly hides it."""
        spectrum = fft.fft(self._folded(_shifted(samples, cycles))).astype(np.complex64)
        most, matched = (
            min(self._period // 8, _MOST_SEARCHED // self._period),
            self._spectrum.conj().astype(np.complex64),
        )
        shifts = sorted(range(-most, most + 1), key=abs)
        peaks = np.array([np.abs(fft.ifft(np.roll(spectrum, -shift) * matched)).max() for shift in shifts])
        return shifts[int(np.argmax(peaks >= _ALIKE * peaks.max()))]

    def _delay_at_any_offset(self, samples: Complex) -> float:
        """The likeliest delay, from the products x(n + lag) conj(x(n)). An offset multiplies those by one phasor."""
        waveform, score = fft.ifft(self._spectrum), np.zeros(self._period)
        for lag in (lag for lag in _LAGS if lag < len(samples) / 2):
            heard, sent = samples[lag:] * samples[:-lag].conj(), np.roll(waveform, -lag) * waveform.conj()
            folded, sent = self._folded(heard - heard.mean()), sent - sent.mean()
            score += power(fft.ifft(fft.fft(folded) * fft.fft(sent).conj()))
        return float(score.argmax())

    def _fit(self, samples: Complex, cycles: float) -> tuple[LinkGain | None, Complex]:
        """The fit at an offset of `cycles` per sample, or None if the waveform is not detected; and its model m.

        With m the delayed waveform and x the capture, gain = m^H x / |m|^2. Its variance is the mean power of the
        residual's correlation with the waveform, over |m|^4, times the inflation that the unknown delay causes.
        """
        samples = _shifted(samples, cycles)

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
        # A search over the offset too has many more chances to find a peak in noise.
        chances = self._period * (len(samples) if cycles else 1)
        if abs(gain) ** 2 <= (np.log(chances) + _DETECTION_MARGIN) * noise_var:
            return None, model
        explained = abs(gain) ** 2 * energy / power(samples).sum()
        return LinkGain(complex(gain), float(noise_var * self._variance_inflation), float(explained), cycles), model


def _shifted(samples: Complex, cycles: float) -> Complex:
    return samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples))) if cycles else samples


def _strongest_tone(samples: Complex) -> float:
    """The frequency of the strongest tone in cycles per sample, from a parabola through an FFT's peak."""
    spectrum = np.abs(fft.fft(samples, size := fft.next_fast_len(_OVERSAMPLING * len(samples))))
    before, top, after = spectrum.take((peak := int(spectrum.argmax())) + np.arange(-1, 2), mode="wrap")
    return float(((peak + divide(after - before, 2 * (2 * top - before - after))) / size + 0.5) % 1 - 0.5)
