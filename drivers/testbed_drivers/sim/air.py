"""Carries every queued burst to every listening antenna.

A burst is padded with silence and filtered through the world's responses in the frequency domain.
That is a linear convolution with true fractional delays, and knows nothing of OFDM or pilots.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed_drivers.radio import PILOT_RMS, Samples
from testbed_drivers.sim.converter import Mixers, convert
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

    def _carrier(self, radio: int, start_sample: int, count: int) -> NDArray[np.complex128]:
        time_s = (start_sample + np.arange(count)) / self._rate_hz
        return np.exp(1j * self._world.phase_rad(radio, time_s))

    def transmit(self, antenna: int, start_sample: int, samples: Samples) -> None:
        """Put a burst [sample] on the air."""
        for first in range(0, len(samples), _PIECE_SAMPLES):
            self._transmit_piece(antenna, start_sample + first, samples[first : first + _PIECE_SAMPLES])

    def _transmit_piece(self, antenna: int, start_sample: int, samples: Samples) -> None:
        count = len(samples)
        analogue = convert(samples.astype(np.complex128), self._world.config.converter_bits)
        mixed = self._up.apply(np.array([antenna]), analogue[None])[0]
        padded = np.zeros(-(-(count + 2 * self._pad) // 512) * 512, dtype=np.complex128)
        carrier = self._carrier(self._world.radio[antenna], start_sample, count)
        padded[self._pad : self._pad + count] = mixed * carrier
        spectrum = np.fft.fft(padded) * self._responses(len(padded)).transmit[antenna]
        with self._lock:
            self._bursts.append(_Burst(antenna, start_sample + self._late(antenna, start_sample), count, spectrum))

    def _late(self, antenna: int, sample: int) -> int:
        if not self._world.config.faults:
            return 0
        return round(self._world.faults.damage(sample / self._rate_hz).late_s[antenna] * self._rate_hz)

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
        heard *= self._carrier(radio, start_sample, count).conj()
        for burst in bursts:
            if burst.antenna in antennas:
                first = burst.start_sample - true_sample
                heard[burst.antenna - antennas[0], max(first, 0) : max(first + burst.count, 0)] = 0
        noise = complex_noise(self._world.rng("noise", radio, start_sample), heard.shape, self._noise_power)
        mixed = self._down.apply(antennas, amplified * (heard + self._world.rx_gain[antennas, None] * noise))
        return convert(mixed, self._world.config.converter_bits).astype(np.complex64)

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
            spectrum = np.einsum("rsf,sf->rf", air, np.array([burst.spectrum for burst in group]))
            waveform = np.fft.ifft(spectrum * responses.receive[antennas])
            heard[:, first:last] += waveform[:, first - offset : last - offset]
        return heard

    def forget_before(self, sample: int) -> None:
        """Drop the bursts that no capture from `sample` on can hear."""
        with self._lock:
            self._bursts = [b for b in self._bursts if b.start_sample + len(b.spectrum) > sample]
