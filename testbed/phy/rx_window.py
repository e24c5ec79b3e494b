"""One radio's reception of one turn: the position of its FFT window, and the delay window of each comb."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Index, Real, power
from testbed.core.capture import FULL_SCALE, Capture, peaks_of
from testbed.core.schedule import Schedule, Turn
from testbed.kernels.pilots import LEAST_RESIDUAL
from testbed.phy.cfo import CfoMeasurement, gain_step_var, measure_cfo
from testbed.phy.compression import Distortion, distortions
from testbed.phy.delay_fit import Comb, DelayFit, DelayWindow, filter_of, find_window
from testbed.phy.interference import noise_and_interference
from testbed.phy.ofdm import demodulate
from testbed.phy.pilots import pilot_grid
from testbed.phy.timing import padded_slice, resolve_spans
from testbed.phy.whole_subcarriers import Moved, moved_combs

# CFO is not measured when interference is more than this fraction of the received power.
_MOST_INTERFERENCE_FOR_CFO = 0.25
# Noise alone gives an angle too, with a precision of about 1.
_LEAST_CFO_PRECISION = 16.0
_CLEAR_SHARE = 0.05


class RxWindow:
    """The FFT window in which one radio receives one turn, and the acquired state of its channel estimation.

    `acquire` sets these attributes, which are kept until they no longer fit the samples.

    Attributes:
        windows: The delay window of each comb.
        rivals: For each comb whose burst lacks an edge, the moves of its delay window that fit as well, in samples.
        moved: The radios whose pilots arrive off by whole subcarriers.
        distortions: The third-order distortion of each port whose pilot was detected.
        usual_residual: [comb], the residual energy of the fit at acquisition.
        powers: [3, listener], the noise, the interference and the total received power.
    """

    def __init__(
        self,
        schedule: Schedule,
        turn: Turn,
        radio: int,
        latency_samples: int,
        padding_samples: int,
        lead_in_samples: int = 0,
    ) -> None:
        self.turn, self.radio = turn, radio
        self._numerology = numerology = schedule.numerology
        self.channels = np.array(schedule.listening_channels(turn)[radio], dtype=np.int32)
        self.listeners: Index = self.channels.astype(int) + schedule.antennas_of(radio).start
        radios = [(port.comb, schedule.antenna_radio[port.antenna]) for port in turn.ports]
        self.senders = {comb: sender for comb, sender in radios if sender != radio}
        # A radio has no CFO against itself. If it is the only one, its own bursts must still show its phase noise.
        self._measured_senders = self.senders if len(schedule.captures) > 1 else dict(radios)
        self._latency = latency_samples
        self.combs = {port.comb: Comb(numerology, turn.combs, turn.shifts, port.comb) for port in turn.ports}
        self._pilots = {comb: pilot_grid(numerology, turn, comb) for comb in self.combs}

        # Positions from here on count from the start of the capture.
        capture = schedule.captures[radio]
        self._start = turn.burst.start - capture.start
        self._open = np.ones(capture.count, dtype=bool)
        # A real radio cannot receive while it sends. That gap reaches its capture after the receive chain's delay,
        # which is at most the latency.
        blanked_after = padding_samples + max(latency_samples, 0) if padding_samples else 0
        listeners = set(self.listeners.tolist())
        for other in schedule.turns_sent_by[int(self.listeners[0])]:
            if other.round_in_cycle == turn.round_in_cycle and listeners.issubset(other.senders):
                first = other.burst.start - capture.start
                self._open[max(first - lead_in_samples, 0) : max(first + other.burst.count + blanked_after, 0)] = False
        blocked, middle = np.flatnonzero(~self._open), self._start + turn.burst.count // 2
        self._usable = range(
            blocked[blocked < middle].max(initial=-1) + 1,
            blocked[blocked > middle].min(initial=capture.count),
        )
        self.window_sample = self._place_fft()
        self.middle_sample = capture.start + self.window_sample + numerology.fft_size / 2
        self.windows: dict[int, DelayWindow] = {}
        self.rivals: dict[int, list[float]] = {}
        self.moved: list[Moved] = []
        self.distortions: list[Distortion] = []
        self.usual_residual, self.powers = np.zeros(0), np.zeros((3, len(self.channels)))

    def _place_fft(self) -> int:
        """Return the FFT's first sample: the scheduled one, plus the latency if that uses over half the margin."""
        size, fixed = self._numerology.fft_size, self.turn.window_sample
        earliest, latest = fixed + size - self.turn.burst.count, fixed
        moved = fixed + (0 if earliest / 2 <= self._latency <= latest / 2 else self._latency)
        return int(np.clip(self._start + moved, self._usable.start, self._usable.stop - size))

    def unwinding(self, comb: int) -> Complex:
        """Return the factors [sub-comb, step] that remove the pilot and the window's offset from a plain FFT's bins."""
        early = self.window_sample - self._start - self._numerology.prefix(self.turn.symbol)
        ramp = np.exp(-2j * np.pi * self._numerology.bins * early / self._numerology.fft_size)
        return self.combs[comb].subcombs(ramp[None], self._pilots[comb])[0]

    def most_residual(self) -> Real:
        """Return the limit [comb] on the residual, summed over the listeners, above which the paths have moved."""
        spare = [filter_of(self.combs[c], w.width, w.noise_ratio).spare_samples for c, w in self.windows.items()]
        return self.usual_residual * (1.1 + 5 / np.sqrt(np.array(spare) * len(self.channels)))

    def _subcombs(self, captures: Sequence[Capture]) -> dict[int, Complex]:
        spectrum = self._spectrum(captures, self.window_sample)
        return {c: comb.subcombs(spectrum, self._pilots[c]) for c, comb in self.combs.items()}

    def plain_channels(self, captures: Sequence[Capture]) -> Complex:
        """Estimate h [listener, port, subcarrier] in plain numpy, to test and time `ChannelEstimator` against."""
        return self.channels_of(self._spectrum(captures, self.window_sample))[0]

    def channels_of(self, spectrum: Complex) -> tuple[Complex, Real]:
        """Estimate h [listener, port, subcarrier] and its mean noise variance, from [listener, subcarrier] spectra."""
        fits = {
            c: DelayFit(comb, comb.subcombs(spectrum, self._pilots[c]), self.windows[c])
            for c, comb in self.combs.items()
        }
        channels, ports = {c: fit.channels() for c, fit in fits.items()}, self.turn.ports
        return (
            np.stack([channels[port.comb][:, port.shift] for port in ports], axis=1),
            np.stack([fits[port.comb].noise_var() for port in ports], axis=1),
        )

    def spectrum_at(self, captures: Sequence[Capture], turn: Turn) -> Complex:
        """Return the spectrum [listener, subcarrier] of another turn that arrives with the same delay as this one."""
        later = turn.burst.start - self.turn.burst.start
        body_sample = self._start + later + self._numerology.prefix(turn.symbol)
        return demodulate(
            captures[self.radio][self.channels], self._numerology, self.window_sample + later, body_sample
        )

    def acquire(self, captures: Sequence[Capture]) -> None:
        """Search for each comb's delay window, and measure the residual, noise and interference that its fit leaves."""
        samples, self.rivals = captures[self.radio][self.channels], {}
        self.moved = self._find_moved(samples) if self.senders else []
        self._find_windows(samples, subcombs := self._subcombs(captures))
        fits = {c: DelayFit(self.combs[c], subcombs[c], window) for c, window in self.windows.items()}
        self.usual_residual = np.array(
            [fits[c].residual.sum() + LEAST_RESIDUAL * power(subcombs[c]).sum() for c in fits]
        )
        detected = (c for c, window in self.windows.items() if window.detected)
        self.distortions = [one for c in detected for one in distortions(self.turn, self.combs[c], fits[c])]
        residual = np.concatenate([fit.unexplained[self.combs[c].valid] for c, fit in fits.items()]).T
        spare = sum(fit.spare_samples for fit in fits.values()) / residual.shape[1]
        heard = sum(power(z).sum(axis=(1, 2)) for z in subcombs.values()) / residual.shape[1]
        # The pilot was divided out, and its power per subcarrier grows with the number of combs.
        self.powers = np.vstack([noise_and_interference(residual) / spare, heard]) * self.turn.combs

    def _spectrum(self, captures: Sequence[Capture], window_sample: int) -> Complex:
        samples = captures[self.radio][self.channels, window_sample : window_sample + self._numerology.fft_size]
        body_sample = self._start + self._numerology.prefix(self.turn.symbol)
        return demodulate(samples, self._numerology, 0, body_sample - window_sample)

    def _find_windows(self, samples: Complex, subcombs: dict[int, Complex]) -> None:
        span = next(iter(self.combs.values())).span_samples
        for c, comb in self.combs.items():
            window = find_window(comb, subcombs[c])
            # An undetected comb's window goes where pilots are due, not where the noise happened to peak.
            ahead = self._latency - window.peak
            self.windows[c] = window.moved(round(ahead / span) * span if window.detected else ahead)
        detected = {c: window for c, window in self.windows.items() if window.detected}
        if not detected:
            return
        slack = 3 * self._numerology.fft_size // 2
        first, count = self._start + self._latency - slack, self.turn.burst.count + 2 * slack
        since_body = first + np.arange(count) - self._start - self._numerology.prefix(self.turn.symbol)
        periodic = []
        for c, window in detected.items():
            spectrum = np.zeros((len(samples), self._numerology.fft_size), dtype=np.complex64)
            spectrum[:, self._numerology.bins] = DelayFit(self.combs[c], subcombs[c], window).spectrum(self._pilots[c])
            periodic.append(fft.ifft(spectrum).take(since_body, axis=1, mode="wrap"))
        starts = [self._start + window.peak - first for window in detected.values()]
        heard, is_open = padded_slice(samples, first, count), padded_slice(self._open, first, count)
        heard = heard - heard[:, is_open].mean(axis=1, keepdims=True)
        moves = resolve_spans(heard, is_open, periodic, starts, span, self.turn.burst.count)
        for (c, window), (move, *others) in zip(detected.items(), moves, strict=True):
            self.windows[c] = window.moved(move)
            if others:
                self.rivals[c] = [other - move for other in others]

    @property
    def is_in_place(self) -> bool:
        """Whether other radios' pilots are clear enough to show an offset of whole subcarriers, and show none."""
        unexplained = self.powers[:2].sum(axis=0)
        return bool(self.senders and not self.moved and (unexplained < _CLEAR_SHARE * self.powers[2]).any())

    def is_outside(self, window: DelayWindow) -> bool:
        """Return whether the FFT window reaches past either end of the burst, as it arrives on the strongest path."""
        into_burst = self.window_sample - self._start - (window.peak if window.detected else self._latency)
        return not 0 <= into_burst <= self.turn.burst.count - self._numerology.fft_size

    def cfo_measurements(self, captures: Sequence[Capture]) -> list[CfoMeasurement]:
        """Measure the CFO to each other radio on its comb, from FFTs that leave out the burst's unsettled start."""
        cfo_measurements, size = list[CfoMeasurement](), self._numerology.fft_size
        # An interfering tone would give as clean a measurement as a pilot, but of its own frequency.
        if self.powers[1].sum() > _MOST_INTERFERENCE_FOR_CFO * self.powers[2].sum():
            return cfo_measurements
        for c, window in self.windows.items():
            arrival, margin = self._start + window.centre, self._numerology.prefix_samples + window.width / 2
            late = min(round(arrival - margin) + self.turn.burst.count, self._usable.stop) - size
            half = (late - max(round(arrival + margin), self._usable.start)) // 2
            # Up to half of the samples are given up to settling, as long as enough remain to measure with.
            half = min(half, max(half // 2, size // 8))
            if not (window.detected and c in self._measured_senders and half >= size // 16):
                continue
            rows = self.combs[c].rows[self.combs[c].valid]
            first, middle, last = (self._spectrum(captures, late - n * half)[:, rows] for n in (2, 1, 0))
            angle_rad, precision = measure_cfo(first, last)
            if precision > _LEAST_CFO_PRECISION:
                share, step_var = 2 * half / size, gain_step_var(first, last, precision)
                unsteady_rad = float(np.angle(np.vdot(first, middle) * np.vdot(last, middle)))
                measured = angle_rad / share, share**2 / (1 / precision + step_var), unsteady_rad / share
                ends = self._measured_senders[c], self.radio
                # A gain that falls is a burst whose end was cut off, after the FFT window.
                settling_var = step_var / share**2 * (power(last).sum() > power(first).sum())
                cfo_measurements.append(CfoMeasurement(*ends, *measured, self.turn.symbol, settling_var))
        return cfo_measurements

    def _find_moved(self, samples: Complex) -> list[Moved]:
        """Return the other radios whose pilots are off by whole subcarriers."""
        size = self._numerology.fft_size
        # Clipping spreads a pilot onto the empty subcarriers too.
        if not len(samples := samples[peaks_of(samples) < FULL_SCALE]):
            return []
        # A moved pilot gives a false latency too, so the scheduled window is tried as well.
        for at in dict.fromkeys((self.window_sample, self._start + self.turn.window_sample)):
            first, stop = max(at - size // 8, self._usable.start), min(at + size + size // 8, self._usable.stop)
            if stop - first > size and (found := moved_combs(samples[:, first:stop], self.combs, self._pilots)):
                return [Moved(self.senders[c], self.radio, found[c]) for c in found if c in self.senders]
        return []
