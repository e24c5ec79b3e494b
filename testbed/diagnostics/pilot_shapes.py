"""Measures how the pilots of one turn differ from those that were sent. `pilot_checks` judges the measurements."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.core.capture import Capture
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Numerology, Turn
from testbed.phy.delay_fit import DelayFit
from testbed.phy.pilots import pilot_grid
from testbed.phy.rx_window import RxWindow

# A burst's amplitude is measured in blocks, this many to an FFT's length.
BLOCKS = 8
# A turn's transmitters are judged at this many radios.
JUDGES = 4
# The levels, over the pilots' RMS, at which a transmitter is tried as clipping.
_CLIP_LEVELS = (0.3, 0.7, 1.0)
_FEWEST_SAMPLES, _LEAST_UNEXPLAINED = 12, 1e-3
# The end of the burst before rings for this long, and is far stronger than the pilots if it was the radio's own.
_RINGING_SAMPLES = 8


@lru_cache(maxsize=8)
def _pilots(numerology: Numerology, turn: Turn) -> Complex:
    """[port, subcarrier]."""
    return np.array([pilot_grid(numerology, turn, port.comb, port.shift) for port in turn.ports])


def _waveform(numerology: Numerology, spectrum: Complex) -> Complex:
    """One period [..., sample] of the signal with this `spectrum` [..., subcarrier]."""
    whole = np.zeros((*spectrum.shape[:-1], numerology.fft_size), np.complex64)
    whole[..., numerology.bins] = spectrum
    return fft.ifft(whole)


class Heard:
    """One radio's capture of one turn. `start` is the burst's first sample in it, with no delay."""

    def __init__(self, run_config: RunConfig, rx_window: RxWindow, captures: Sequence[Capture]) -> None:
        schedule = self._schedule = run_config.schedule
        self._padding = run_config.settings[rx_window.radio].burst_padding_samples
        self.rx_window, self._numerology, turn = rx_window, schedule.numerology, rx_window.turn
        self._capture, self._pilots = captures[rx_window.radio], _pilots(schedule.numerology, turn)
        self.start = turn.burst.start - schedule.captures[rx_window.radio].start
        self._body, first = self.start + self._numerology.prefix(turn.symbol), rx_window.window_sample
        # The FFT window, rotated so that a pilot with no delay begins at index 0.
        window = self._capture[rx_window.channels, first : first + self._numerology.fft_size]
        self._period = np.roll(window, first - self._body, axis=1)
        self.spectrum = fft.fft(self._period)[:, self._numerology.bins].astype(np.complex128)

    @cached_property
    def h(self) -> Complex:
        """[listener, port, subcarrier], the channel estimates."""
        return self.rx_window.channels_of(self.spectrum)[0]

    @cached_property
    def weight(self) -> Real:
        """[listener, 1], one over the RMS of what the fit leaves, so that a disturbed listener counts for little."""
        unexplained = self.rx_window.powers[:2].sum(axis=0) + _LEAST_UNEXPLAINED * self.rx_window.powers[2]
        return divide(np.ones(len(unexplained)), np.sqrt(unexplained))[:, None]

    def _open_from(self, delay: int) -> int:
        """The first sample of the capture after the zeros that follow the radio's own last burst before this turn."""
        turn = self.rx_window.turn
        gaps = [
            turn.burst.start - other.burst.stop
            for listener in self.rx_window.listeners.tolist()
            for other in self._schedule.turns_sent_by[listener]
            if other.round_in_cycle == turn.round_in_cycle and other.burst.start < turn.burst.start
        ]
        return max(self.start - min(gaps) + self._padding + max(delay, 0), 0) if gaps else 0

    def _samples(self, at: Index) -> Complex:
        """[listener, sample] of the capture, without the DC offset."""
        samples = self._capture[self.rx_window.channels].take(at, axis=1, mode="clip")
        return samples - self._period.mean(axis=1, keepdims=True)

    def repetition(self, listeners: Mask | slice) -> complex:
        """The correlation x1' x2 / mean(|x1|^2, |x2|^2) of the burst's two periods, at those listeners.

        Pilots give a magnitude of 1, even when clipped or mirrored, and a CFO of x subcarriers gives the angle 2 pi x.
        """
        size = self._numerology.fft_size
        start = self.start + round(np.median([one.peak for one in self.rx_window.windows.values()]))
        # The burst's ends are left out, since echoes and a transmitter settle at one, and the other may be cut.
        span = np.s_[max(start + size // 2, 0) : max(start + 2 * size, 0)]
        samples = self._capture[self.rx_window.channels[listeners], span]
        early, late = samples[:, :-size], samples[:, size:]
        total = (power(early).sum() + power(late).sum()) / 2
        return complex(np.vdot(early, late) / total) if total else 1

    def matches(self, delay: int) -> Real:
        """[2, listener, port], the share of the power that matches each pilot, as captured and when conjugated.

        It is max |x' p(d)|^2 / (|x|^2 |p|^2), over delays d near `delay`. Noise gives a few times 1 / subcarriers.
        """
        numerology, turn = self._numerology, self.rx_window.turn
        reach = int(min(numerology.fft_size / (2 * turn.combs * turn.shifts), numerology.prefix_samples))
        lags = (delay + np.arange(-reach, reach + 1)) % numerology.fft_size
        spectra = np.stack([self.spectrum, fft.fft(self._period.conj())[:, numerology.bins]])
        spectra[..., numerology.bins == 0] = 0
        peaks = [power(_waveform(numerology, spectra * one.conj())[..., lags]).max(axis=-1) for one in self._pilots]
        most = power(spectra).sum(axis=-1, keepdims=True) * power(self._pilots).sum(axis=1) / numerology.fft_size**2
        return divide(np.stack(peaks, axis=-1).astype(float), most)

    def echoes(self) -> Real:
        """[2, comb, listener], the energy of a path outside each delay window, and all the energy on that comb.

        A path puts most of the residual's power delay profile in an eighth of the span. Noise and interference spread.
        """
        found = np.zeros((2, len(self.rx_window.combs), len(self.spectrum)))
        for place, (index, comb) in enumerate(self.rx_window.combs.items()):
            subcombs = comb.subcombs(self.spectrum, pilot_grid(self._numerology, self.rx_window.turn, index))
            window, steps = self.rx_window.windows[index], subcombs.shape[2]
            if not window.detected or steps < 16:
                continue
            profile = power(fft.ifft(DelayFit(comb, subcombs, window).unexplained, axis=1)).sum(axis=0) * steps
            near = np.sum([np.roll(profile, n, axis=0) for n in range(max(steps // 8, 3))], axis=0).max(axis=0)
            found[:, place] = near * (near > 0.6 * profile.sum(axis=0)), power(subcombs).sum(axis=(1, 2))
        return found

    def arriving_late(self, delay: int) -> Real:
        """[listener], the share of the power that is still missing once every path in the delay windows has arrived.

        An FFT gives delay only modulo the span, so an echo can hide in a delay window. But until it arrives, the
        burst's first period x lacks a part of its second period y. In a stretch of samples, that share is

            1 - |x' y|^2 / (|x|^2 |y|^2)

        Four times the share at the end of the first period is subtracted, as noise and a CFO give the same there.
        """
        size, span = self._numerology.fft_size, next(iter(self.rx_window.combs.values())).span_samples
        ends = [one.centre + one.width / 2 - delay for one in self.rx_window.windows.values() if one.detected]
        arrived = round(max((end for end in ends if end < span), default=0)) + _RINGING_SAMPLES
        early = self.start + delay + arrived + np.arange(size // 10)
        if not ends or len(early) < _FEWEST_SAMPLES or early[0] < self._open_from(delay):
            return np.zeros(len(self.spectrum))

        def share(at: Index) -> Real:
            x, y = self._samples(at), self._samples(at + size)
            return 1 - divide(
                power((x.conj() * y).sum(axis=1)), (power(x).sum(axis=1) * power(y).sum(axis=1)).astype(float)
            )

        late = share(self.start + delay + np.arange(size // 2, 3 * size // 4))
        # A narrowband interferer can be several times its mean power for a whole stretch.
        interference = np.minimum(late, divide(*self.rx_window.powers[1:]))
        return np.maximum(share(early) - 4 * late - 8 * interference, 0)

    def blocks(self, delay: int) -> tuple[Complex, Complex]:
        """The burst's samples x [block, sample], and each port's share of them s [block, port, sample].

        The listeners are side by side. Both are zero while the radio cannot receive.
        """
        size = self._numerology.fft_size
        block, first = size // BLOCKS, self.start + delay
        at = first + np.arange(2 * BLOCKS * block)
        valid = (at >= self._open_from(delay)) & (at < self._schedule.captures[self.rx_window.radio].count)
        x = (self._samples(at) * valid * self.weight).astype(np.complex64)
        period = _waveform(self._numerology, self.h * (self._pilots * self.weight[..., None]))
        s = period.take(at - self._body, axis=-1, mode="wrap")
        s[..., ~valid] = 0
        return (
            x.reshape(len(x), -1, block).swapaxes(0, 1).reshape(2 * BLOCKS, -1),
            s.reshape(*s.shape[:2], -1, block).transpose(2, 1, 0, 3).reshape(2 * BLOCKS, s.shape[1], -1),
        )


def amplitudes(x: Complex, s: Complex) -> tuple[Real, Real]:
    """Each port's amplitude |g| [block, port] in the least-squares fit x = sum g s, and its standard deviation."""
    gram = ((conjugate := s.conj()) @ s.swapaxes(1, 2)).astype(np.complex128)
    ridge = 1e-7 * np.abs(gram).max() + 1e-30
    inverse = np.linalg.inv(gram + ridge * np.eye(s.shape[1]))
    gain = (inverse @ (conjugate @ x[..., None]))[..., 0]
    spare = np.count_nonzero(x, axis=1) - s.shape[1]
    noise = power(x - (gain[:, None].astype(s.dtype) @ s)[:, 0]).sum(axis=1) / np.maximum(spare, 1)
    std = np.sqrt(noise[:, None] * np.abs(np.diagonal(inverse, axis1=1, axis2=2)))
    # A block that was hardly captured says nothing.
    return np.abs(gain), np.where((spare > s.shape[1] + 4)[:, None], std, np.inf)


def late_starts(judges: Sequence[Heard], delay: int) -> tuple[Real, Mask]:
    """How many samples are missing from the start of each port's burst [port], and whether that spoils its links.

    It does if the gap reaches into an FFT window, or if the missing edge has put a delay window a span off.
    """
    x, s = (np.concatenate(part, axis=-1) for part in zip(*(one.blocks(delay) for one in judges), strict=True))
    gain, std = amplitudes(x, s)
    full = np.median(gain[-BLOCKS // 2 :], axis=0)
    steady = (full > 0.5) & (np.median(std[-BLOCKS // 2 :], axis=0) < 0.15 * full)
    # The first block may not decide, since a radio may be a little late or still recovering from its own burst.
    late = steady & (gain[1] + 2 * std[1] < 0.3 * full) & (gain[0] - 2 * std[0] < 0.3 * full)
    samples, spoiled = np.zeros(len(late)), np.zeros_like(late)
    for port in np.flatnonzero(late):
        on = int(np.argmax(gain[2:, port] > 0.5 * full[port])) + 2
        blocks = on + 1 - np.minimum(gain[on - 1 : on + 1, port] / full[port], 1).sum()
        samples[port] = blocks * (x.shape[1] // sum(len(one.spectrum) for one in judges))
        for one in judges:
            rx_window = one.rx_window
            comb = rx_window.turn.ports[port].comb
            spoiled[port] |= samples[port] + delay > rx_window.window_sample - one.start
            spoiled[port] |= abs(rx_window.windows[comb].peak - delay) > 0.75 * rx_window.combs[comb].span_samples
    return samples, spoiled


def clipping(numerology: Numerology, turn: Turn, spectrum: Complex, h: Complex) -> tuple[Real, Real]:
    """The residual that each port's clipping explains [port]: as a share of the residual, and of the port's own power.

    A clipped pilot is p + d, and d takes the pilot's channel. So the residual r = y - sum h p holds h d, of which
    e = |(h d)' r|^2 / |h d|^2 is explained. The best d is taken, of I and Q or the envelope clipped at several levels.
    """
    pilots, used = _pilots(numerology, turn), numerology.bins != 0
    residual = (spectrum - (h * pilots).sum(axis=1)) * used
    sent, matched, gain = _waveform(numerology, pilots), np.einsum("lpk,lk->pk", h.conj(), residual), power(h).sum(0)
    explained, energy = np.zeros(len(pilots)), power(pilots).sum(axis=1, keepdims=True)
    for level in _CLIP_LEVELS:
        parts = np.clip(sent.real, -level, level) + 1j * np.clip(sent.imag, -level, level)
        for clipped in (parts, sent / np.maximum(np.abs(sent), level * 1.2)):
            d = fft.fft(clipped)[:, numerology.bins]
            d = (d - pilots * (pilots.conj() * d).sum(axis=1, keepdims=True) / energy) * used
            tried = divide(power((d.conj() * matched).sum(axis=1)), (gain * power(d)).sum(axis=1))
            explained = np.maximum(explained, tried)
    return explained / (power(residual).sum() + 1e-30), divide(explained, (gain * power(pilots)).sum(axis=1))
