"""One radio listening to one turn: from its samples to the channel from every port."""

from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Index, Real, divide, power
from testbed.model.schedule import Schedule, Turn
from testbed.phy.carrier_offset import Beat, measure_beat
from testbed.phy.delay_fit import Comb, Fit, Window, find_window
from testbed.phy.ofdm import demodulate
from testbed.phy.pilots import pilot_grid
from testbed.phy.timing import resolve_spans, stretch

# A comb with few spare samples borrows this many from the other combs' view of the noise.
_BORROWED_SAMPLES = 16


@dataclass(frozen=True)
class Heard:
    """`channel` and `noise_var` are [listener, port, subcarrier], the next two [listener, port], the next three [port].

    `snr` is that of the samples, in the occupied band, and `fit_gain` how many times the fit raises it.
    `delay_samples` is the strongest path's; NaN if unheard.
    """

    channel: Complex
    noise_var: Real
    snr: Real
    fit_gain: Real
    delay_samples: Real
    noise_span: Real
    outside_window: list[bool]
    beats: list[Beat]


class Reception:
    """Keeps the delay windows from round to round, and looks again when they stop explaining the samples."""

    def __init__(self, schedule: Schedule, turn: Turn, radio: int, latency_samples: int, padding_samples: int) -> None:
        self.turn, self.radio = turn, radio
        self._numerology = numerology = schedule.numerology
        own = schedule.antennas_of(radio)
        self.listeners: Index = np.array([antenna for antenna in own if antenna in turn.listeners])
        self._channels = self.listeners - own.start
        radios = [(port.comb, schedule.antenna_radio[port.antenna]) for port in turn.ports]
        self._senders = {comb: sender for comb, sender in radios if sender != radio}
        # Offsets cancel between two turns.
        self._needs_beats = len(schedule.turns_of(turn.round_in_cycle)) > 2
        self._latency = latency_samples
        self._combs = {port.comb: Comb(numerology, turn.combs, turn.shifts, port.comb) for port in turn.ports}
        self._pilots = {comb: pilot_grid(numerology, turn, comb) for comb in self._combs}

        # Positions from here on count from the start of the capture.
        capture = schedule.captures[radio]
        self._start = turn.burst.start - capture.start
        self._open = np.ones(capture.count, dtype=bool)
        listeners = set(self.listeners.tolist())
        for other in schedule.turns_of(turn.round_in_cycle):
            if listeners.issubset(other.senders):
                first = other.burst.start - capture.start
                self._open[max(first, 0) : max(first + other.burst.count + padding_samples, 0)] = False
        blocked, middle = np.flatnonzero(~self._open), self._start + turn.burst.count // 2
        self._usable = range(
            blocked[blocked < middle].max(initial=-1) + 1,
            blocked[blocked > middle].min(initial=capture.count),
        )
        self._window_sample = self._place_fft()
        self.middle_sample = capture.start + self._window_sample + numerology.fft_size / 2
        self._windows: dict[int, Window] = {}
        self._usual_residual: dict[int, float] = {}

    def _place_fft(self) -> int:
        """The fixed receive window, moved along with the pilots if their latency uses up half its margin."""
        size, fixed = self._numerology.fft_size, self.turn.window_sample
        earliest, latest = fixed + size - self.turn.burst.count, fixed
        moved = fixed + (0 if earliest / 2 <= self._latency <= latest / 2 else self._latency)
        return int(np.clip(self._start + moved, self._usable.start, self._usable.stop - size))

    def hear(self, capture: Complex) -> Heard:
        """`capture` is the radio's [channel, sample]."""
        samples = capture[self._channels]
        spectrum = self._spectrum(samples, self._window_sample)
        strands = {c: comb.strands(spectrum, self._pilots[c]) for c, comb in self._combs.items()}
        fits = self._fit(strands)
        if not fits or any(self._has_moved(c, fit) for c, fit in fits.items()):
            self._acquire(samples, strands)
            fits = self._fit(strands)
            self._usual_residual = {c: fit.residual.sum() for c, fit in fits.items()}

        typical = np.median([fit.residual / fit.spare_samples for fit in fits.values()], axis=0)
        noise = {
            c: (fit.residual + _BORROWED_SAMPLES * typical) / (fit.spare_samples + _BORROWED_SAMPLES)
            for c, fit in fits.items()
        }
        error_var = {c: fit.error_var(noise[c]) for c, fit in fits.items()}
        channels = {c: fit.channels() for c, fit in fits.items()}
        ports = self.turn.ports
        windows = [self._windows[port.comb] for port in ports]
        channel = np.stack([channels[port.comb][:, port.shift] for port in ports], axis=1)
        noise_var = np.stack([error_var[port.comb] for port in ports], axis=1)
        band_noise = self.turn.combs * np.stack([noise[port.comb] for port in ports], axis=1)
        return Heard(
            channel=channel,
            noise_var=noise_var,
            snr=divide(np.maximum(np.mean(power(channel) - noise_var, axis=2), 0), band_noise),
            fit_gain=divide(band_noise, noise_var.mean(axis=2)),
            delay_samples=np.array([window.peak if window.detected else np.nan for window in windows]),
            noise_span=np.array([fits[port.comb].noise_span for port in ports]),
            outside_window=[self._is_outside(window) for window in windows],
            beats=self._beats(samples),
        )

    def _spectrum(self, samples: Complex, window_sample: int) -> Complex:
        body_sample = self._start + self._numerology.prefix(self.turn.symbol)
        return demodulate(samples, self._numerology, window_sample, body_sample)

    def _fit(self, strands: dict[int, Complex]) -> dict[int, Fit]:
        return {c: Fit(self._combs[c], strands[c], window) for c, window in self._windows.items()}

    def _has_moved(self, comb: int, fit: Fit) -> bool:
        chance = 5 / np.sqrt(fit.spare_samples * len(self.listeners))
        return bool(fit.residual.sum() > (1.1 + chance) * self._usual_residual[comb])

    def _acquire(self, samples: Complex, strands: dict[int, Complex]) -> None:
        span = next(iter(self._combs.values())).span_samples
        for c, comb in self._combs.items():
            window = find_window(comb, strands[c])
            # An unheard comb's window goes where pilots are due, not where the noise happened to peak.
            ahead = self._latency - window.peak
            self._windows[c] = window.moved(round(ahead / span) * span if window.detected else ahead)
        detected = {c: window for c, window in self._windows.items() if window.detected}
        if not detected:
            return
        slack = 3 * self._numerology.fft_size // 2
        first, count = self._start + self._latency - slack, self.turn.burst.count + 2 * slack
        since_body = first + np.arange(count) - self._start - self._numerology.prefix(self.turn.symbol)
        periodic = []
        for c, window in detected.items():
            spectrum = np.zeros((len(samples), self._numerology.fft_size), dtype=np.complex128)
            spectrum[:, self._numerology.bins] = Fit(self._combs[c], strands[c], window).spectrum(self._pilots[c])
            periodic.append(np.fft.ifft(spectrum)[:, since_body % self._numerology.fft_size])
        starts = [self._start + window.peak - first for window in detected.values()]
        heard, is_open = stretch(samples, first, count), stretch(self._open, first, count)
        heard = heard - heard[:, is_open].mean(axis=1, keepdims=True)
        moves = resolve_spans(heard, is_open, periodic, starts, span, self.turn.burst.count)
        for (c, window), move in zip(detected.items(), moves, strict=True):
            self._windows[c] = window.moved(move)

    def _is_outside(self, window: Window) -> bool:
        """Whether the FFT reaches past either end of the burst's strongest path."""
        into_burst = self._window_sample - self._start - (window.peak if window.detected else self._latency)
        return not 0 <= into_burst <= self.turn.burst.count - self._numerology.fft_size

    def _beats(self, samples: Complex) -> list[Beat]:
        """From an FFT near each end of the burst, on the comb of each other radio."""
        beats, size = [], self._numerology.fft_size
        for c, window in self._windows.items():
            arrival, settling = self._start + window.centre, self._numerology.prefix_samples + window.width / 2
            early = max(round(arrival + settling), self._usable.start)
            late = min(round(arrival - settling) + self.turn.burst.count, self._usable.stop) - size
            if self._needs_beats and window.detected and c in self._senders and late - early >= size // 8:
                rows = self._combs[c].rows[self._combs[c].valid]
                angle_rad, precision = measure_beat(*(self._spectrum(samples, at)[:, rows] for at in (early, late)))
                share = (late - early) / size
                beats.append(Beat(self._senders[c], self.radio, angle_rad / share, precision * share**2))
        return beats
