"""Carries every queued burst to every listening antenna.

A burst is padded with silence and filtered through the world's responses in the frequency domain.
That is a linear convolution with true fractional delays, and knows nothing of OFDM or pilots.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed_drivers.radio import PILOT_RMS, Samples
from testbed_drivers.sim.converter import Mixers, convert
from testbed_drivers.sim.front_end import Amplifiers, Transients
from testbed_drivers.sim.phase_noise import PhaseNoise
from testbed_drivers.sim.wifi import WiFi
from testbed_drivers.sim.world import World, complex_noise

_FILTER_TAIL_SAMPLES = 128
# A longer burst is carried in pieces, which bounds the memory and lets the channel change during it.
_PIECE_SAMPLES = 2**15
_PASSBAND = 0.45  # of the sample rate, each side of the carrier


@dataclass(frozen=True)
class _Burst:
    antenna: int
    start_sample: int
    count: int
    spectrum: NDArray[np.complex128]


@dataclass(frozen=True)
class _Responses:
    frequency_hz: NDArray[np.float64]
    transmit: NDArray[np.complex128]
    receive: NDArray[np.complex128]
    paths: NDArray[np.complex128]


class Air:
    """Shared by all the radios of one world; each may call it from its own thread."""

    def __init__(self, world: World, sample_rate_hz: float, occupied_fraction: float) -> None:
        self._world = world
        self._rate_hz = sample_rate_hz
        self._pad = _FILTER_TAIL_SAMPLES + int(world.reach_s * sample_rate_hz)
        level = 10 ** (world.config.link_level_dbfs / 20)
        self._level, self._link_gain = level, level / PILOT_RMS
        self._noise_power = level**2 * world.noise_to_signal / occupied_fraction
        self._up = Mixers(world.config, len(world.radio), world.rng("up"))
        self._down = Mixers(world.config, len(world.radio), world.rng("down"))
        config, antennas, radios = world.config, len(world.radio), range(len(world.oscillators))
        self._settling = Transients(config, config.settling_s * sample_rate_hz, antennas, world.rng("settling"))
        self._recovery = Transients(config, config.recovery_s * sample_rate_hz, antennas, world.rng("recovery"))
        self._amplifiers = None
        if config.saturation_db is not None:
            self._amplifiers = Amplifiers(config.saturation_db, config.am_pm_deg, antennas, world.rng("amplifiers"))
        self._phase_noise = {
            (way, radio): PhaseNoise(config, sample_rate_hz, partial(world.rng, f"{way} phase noise", radio))
            for way in ("up", "down")
            for radio in (radios if config.phase_noise_deg else ())
        }
        self._occupied_fraction = occupied_fraction
        self._wifi = WiFi(world, sample_rate_hz, occupied_fraction) if config.wifi_probability else None
        # The last capture of each radio and length, for a frozen-capture fault to repeat.
        self._last_captures: dict[tuple[int, int], Samples] = {}
        self._retuned_hz = 0.0
        self._bursts: list[_Burst] = []
        self._lock = threading.Lock()
        self._responses = lru_cache(maxsize=8)(self._compute_responses)

    def _compute_responses(self, size: int) -> _Responses:
        cycles = np.fft.fftfreq(size).astype(np.float64)
        # The anti-alias filter also keeps a fractional delay's tails inside the padding.
        edge = np.clip((np.abs(cycles) - _PASSBAND) / (0.5 - _PASSBAND), 0, 1)
        frequency_hz = cycles * self._rate_hz
        transmit, receive = self._world.chain_responses(frequency_hz)
        receive = receive * self._link_gain * np.cos(np.pi / 2 * edge) ** 2
        return _Responses(
            frequency_hz, transmit, receive, self._world.propagation.path_responses(frequency_hz + self._retuned_hz)
        )

    def set_gains(self, radio: int, transmit: ArrayLike, receive: ArrayLike) -> None:
        """As `World.set_gains`, for the bursts and captures that follow."""
        self._world.set_gains(radio, transmit, receive)
        self._responses.cache_clear()

    def retune(self, by_hz: float) -> None:
        """Move the carrier this far from the one at opening. The paths keep their gains and delays."""
        self._retuned_hz = by_hz
        self._responses.cache_clear()

    def _carrier(self, way: str, radio: int, start_sample: int, count: int) -> NDArray[np.complex128]:
        time_s = (start_sample + np.arange(count)) / self._rate_hz
        phase_rad = self._world.phase_rad(radio, time_s)
        if self._phase_noise:
            phase_rad += self._phase_noise[way, radio].phase_rad(start_sample, count)
        return np.exp(1j * phase_rad)

    def transmit(self, antenna: int, start_sample: int, samples: Samples) -> None:
        """Put a burst [sample] on the air."""
        if delay := self._world.config.transmit_delay_samples:
            cut = max(delay - int(self._world.padding_samples[antenna]), 0)
            start_sample, samples = start_sample + delay, samples[: max(len(samples) - cut, 0)]
        for first in range(0, len(samples), _PIECE_SAMPLES):
            self._transmit_piece(antenna, start_sample + first, samples[first : first + _PIECE_SAMPLES], first)

    def _transmit_piece(self, antenna: int, start_sample: int, samples: Samples, samples_before: int) -> None:
        count = len(samples)
        analogue = convert(samples.astype(np.complex128), self._world.config.converter_bits)
        mixed = self._up.apply(np.array([antenna]), analogue[None])[0]
        mixed = self._amplified(antenna, start_sample / self._rate_hz, mixed, samples_before)
        padded = np.zeros(-(-(count + 2 * self._pad) // 512) * 512, dtype=np.complex128)
        carrier = self._carrier("up", self._world.radio[antenna], start_sample, count)
        padded[self._pad : self._pad + count] = mixed * carrier
        spectrum = np.fft.fft(padded) * self._responses(len(padded)).transmit[antenna]
        with self._lock:
            self._bursts.append(_Burst(antenna, start_sample + self._late(antenna, start_sample), count, spectrum))

    def _amplified(
        self, antenna: int, time_s: float, signal: NDArray[np.complex128], samples_before: int
    ) -> NDArray[np.complex128]:
        """A piece of a burst [sample] after clipping, compression and settling, at a small-signal gain of 1."""
        world = self._world
        on_samples = samples_before + world.lead_in_samples[antenna]
        for fault, at in world.faults.acting("tx-clipping", time_s):
            if antenna in at:
                most = PILOT_RMS * 10 ** (fault.size("level_db") / 20) / abs(world.tx_gain[antenna])
                signal = np.clip(signal.real, -most, most) + 1j * np.clip(signal.imag, -most, most)
        if self._amplifiers is not None:
            signal = signal * self._amplifiers.gain(antenna, signal * world.tx_gain[antenna])
        if on_samples < self._settling.samples:
            signal = signal * self._settling.gain(antenna, on_samples + np.arange(len(signal)))
        for fault, at in world.faults.acting("late-transmitter", time_s):
            if antenna in at:
                signal = signal * (on_samples + np.arange(len(signal)) >= round(fault.size("late_s") * self._rate_hz))
        return signal

    def _late(self, antenna: int, sample: int) -> int:
        if not self._world.config.faults:
            return 0
        return round(self._world.faults.damage(sample / self._rate_hz).late_s[antenna] * self._rate_hz)

    def expect(self, start_sample: int, count: int) -> None:
        """Note a capture when it is queued, so that all the captures of a round hear the same Wi-Fi packet."""
        if self._wifi is not None:
            self._wifi.expect(start_sample, count)

    def receive(self, radio: int, start_sample: int, count: int) -> Samples:
        """What a radio's converters put out, as [channel, sample]."""
        antennas = np.flatnonzero(self._world.radio == radio)
        with self._lock:
            # Sorted, so that sums round the same way whichever thread queued first.
            bursts = sorted(self._bursts, key=lambda burst: (burst.start_sample, burst.antenna))
        amplified = self._world.faults.damage(start_sample / self._rate_hz).amplified[antennas, None]
        true_sample = start_sample + self._late(antennas[0], start_sample)
        heard = self._arrivals(antennas, bursts, true_sample, count)
        # A clock that slips during a capture moves the rest of it.
        for sample in self._world.faults.slips(start_sample, count):
            rest, moved = heard[:, sample - start_sample :], sample + self._late(antennas[0], sample)
            rest[:] = self._arrivals(antennas, bursts, moved, rest.shape[1])
        for gain, signal in self._world.faults.interference(start_sample, count, self._world.rng):
            heard += self._level * np.outer((gain * self._world.rx_gain)[antennas], signal)
        if self._wifi is not None:
            self._wifi.add(heard, antennas, start_sample, self._level)
        heard *= self._carrier("down", radio, start_sample, count).conj()
        for burst in bursts:
            if burst.antenna in antennas:
                self._switch_over(heard[burst.antenna - antennas[0]], burst, true_sample)
        noise = complex_noise(self._world.rng("noise", radio, start_sample), heard.shape, self._noise_power)
        mixed = self._down.apply(antennas, amplified * (heard + self._world.rx_gain[antennas, None] * noise))
        if (spur_dbfs := self._world.config.spur_dbfs) is not None:
            mixed += 10 ** (spur_dbfs / 20) * self._spur(radio, start_sample, mixed.shape)
        samples = convert(mixed, self._world.config.converter_bits).astype(np.complex64)
        return self._delivered(radio, antennas, start_sample / self._rate_hz, samples)

    def _switch_over(self, heard: NDArray[np.complex128], burst: _Burst, start_sample: int) -> None:
        """Silence a channel's capture [sample] during its own burst, and let it recover afterwards."""
        first = burst.start_sample - start_sample
        stop = first + burst.count
        heard[max(first - self._world.config.transmit_delay_samples, 0) : max(stop, 0)] = 0
        if self._recovery.samples:
            after = np.arange(max(stop, 0), min(stop + self._recovery.samples, len(heard)))
            heard[after] *= self._recovery.gain(burst.antenna, after - stop)

    def _spur(self, radio: int, start_sample: int, shape: tuple[int, ...]) -> NDArray[np.complex128]:
        """A tone of amplitude 1 as [channel, sample], at one frequency in all of a radio's channels."""
        rng, offset_hz = self._world.rng("spur", radio), self._world.config.spur_offset_hz
        drawn = self._occupied_fraction * rng.uniform(-0.5, 0.5)
        cycles = (drawn if offset_hz is None else offset_hz / self._rate_hz) * (start_sample + np.arange(shape[1]))
        return np.outer(np.exp(2j * np.pi * rng.random(shape[0])), np.exp(2j * np.pi * cycles))

    def _delivered(self, radio: int, antennas: NDArray[np.intp], time_s: float, samples: Samples) -> Samples:
        """A capture [channel, sample] after the faults between the converters and the host."""
        faults = self._world.faults
        if "swapped-iq" in faults.kinds:
            swapped = faults.has("swapped-iq", time_s)[antennas]
            samples[swapped] = 1j * samples[swapped].conj()
        if "frozen-capture" in faults.kinds:
            frozen, key = faults.has("frozen-capture", time_s)[antennas], (radio, samples.shape[1])
            samples[frozen] = self._last_captures.get(key, samples)[frozen]
            self._last_captures[key] = samples.copy()
        return samples

    def _arrivals(
        self, antennas: NDArray[np.intp], bursts: list[_Burst], start_sample: int, count: int
    ) -> NDArray[np.complex128]:
        together: dict[tuple[int, int], list[_Burst]] = defaultdict(list)
        for burst in bursts:
            together[burst.start_sample, len(burst.spectrum)].append(burst)
        heard = np.zeros((len(antennas), count), dtype=np.complex128)
        for (sent_sample, size), group in together.items():
            offset = sent_sample - self._pad - start_sample
            first, last = max(offset, 0), min(offset + size, count)
            if first >= last:
                continue
            responses = self._responses(size)
            senders = np.array([burst.antenna for burst in group])
            air = self._world.links(
                antennas, senders, responses.frequency_hz, responses.paths, sent_sample / self._rate_hz
            )
            if self._world.chains_change:
                transmit, receive = self._world.chain_changes(responses.frequency_hz, sent_sample / self._rate_hz)
                air = air * transmit[senders] * receive[antennas, None]
            spectrum = np.einsum("rsf,sf->rf", air, np.array([burst.spectrum for burst in group]))
            waveform = np.fft.ifft(spectrum * responses.receive[antennas])
            heard[:, first:last] += waveform[:, first - offset : last - offset]
        return heard

    def forget_before(self, sample: int) -> None:
        """Drop the bursts that no capture from `sample` on can hear, or be recovering from."""
        if self._wifi is not None:
            self._wifi.forget_before(sample)
        sample -= self._recovery.samples
        with self._lock:
            self._bursts = [b for b in self._bursts if b.start_sample + len(b.spectrum) > sample]
