"""Carries every queued burst to every listening antenna, through the transceivers' effects. `arrivals` filters them."""

import threading
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed_drivers.radio import PILOT_RMS, Samples
from testbed_drivers.sim.arrivals import Arrivals, Burst
from testbed_drivers.sim.converter import Mixers, convert
from testbed_drivers.sim.front_end import Amplifiers, Transients
from testbed_drivers.sim.phase_noise import PhaseNoise
from testbed_drivers.sim.wifi import WiFi
from testbed_drivers.sim.world import World, complex_noise

# A longer burst is carried in pieces, which bounds the memory and lets the channel change during it.
_PIECE_SAMPLES = 2**15


class Air:
    """Shared by all the radios of one world; each may call it from its own thread."""

    def __init__(self, world: World, sample_rate_hz: float, occupied_fraction: float) -> None:
        self._world = world
        self._rate_hz = sample_rate_hz
        level = 10 ** (world.config.link_level_dbfs / 20)
        self._level, self._arrivals = level, Arrivals(world, sample_rate_hz, level / PILOT_RMS)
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
        # Each radio's last transmit carrier, as its channels send together: its first sample, and its values.
        self._up_carriers: dict[int, tuple[int, NDArray[np.complex128]]] = {}
        self._bursts: list[Burst] = []
        self._lock = threading.Lock()

    def set_gains(self, radio: int, transmit: ArrayLike, receive: ArrayLike) -> None:
        """As `World.set_gains`, for the bursts and captures that follow."""
        self._world.set_gains(radio, transmit, receive)
        self._arrivals.refresh()

    def retune(self, by_hz: float) -> None:
        """Move the carrier this far from the one at opening. The paths keep their gains and delays."""
        self._arrivals.refresh(by_hz)

    def _carrier(self, way: str, radio: int, start_sample: int, count: int) -> NDArray[np.complex128]:
        time_s = (start_sample + np.arange(count)) / self._rate_hz
        phase_rad = self._world.phase_rad(radio, time_s)
        if self._phase_noise:
            phase_rad += self._phase_noise[way, radio].phase_rad(start_sample, count)
        carrier = np.empty(count, dtype=np.complex128)
        carrier.real, carrier.imag = np.cos(phase_rad), np.sin(phase_rad)
        return carrier

    def _up_carrier(self, radio: int, start_sample: int, count: int) -> NDArray[np.complex128]:
        last = self._up_carriers.get(radio)
        if last is None or (last[0], len(last[1])) != (start_sample, count):
            last = self._up_carriers[radio] = start_sample, self._carrier("up", radio, start_sample, count)
        return last[1]

    def transmit(self, antenna: int, start_sample: int, samples: Samples) -> None:
        """Put a burst [sample] on the air."""
        if delay := self._world.config.transmit_delay_samples:
            cut = max(delay - int(self._world.padding_samples[antenna]), 0)
            start_sample, samples = start_sample + delay, samples[: max(len(samples) - cut, 0)]
        for first in range(0, len(samples), _PIECE_SAMPLES):
            self._transmit_piece(antenna, start_sample + first, samples[first : first + _PIECE_SAMPLES], first)

    def _transmit_piece(self, antenna: int, start_sample: int, samples: Samples, samples_before: int) -> None:
        analogue = convert(samples.astype(np.complex128), self._world.config.converter_bits)
        mixed = self._up.apply(np.array([antenna]), analogue[None])[0]
        mixed = self._amplified(antenna, start_sample / self._rate_hz, mixed, samples_before)
        mixed *= self._up_carrier(self._world.radio.item(antenna), start_sample, len(samples))
        burst = self._arrivals.burst(antenna, start_sample + self._late(antenna, start_sample), mixed)
        with self._lock:
            self._bursts.append(burst)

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
        true_sample = start_sample + self._late(antennas[0], start_sample)
        heard = self._arrivals.heard(antennas, bursts, true_sample, count)
        # A clock that slips during a capture moves the rest of it.
        for sample in self._world.faults.slips(start_sample, count):
            rest, moved = heard[:, sample - start_sample :], sample + self._late(antennas[0], sample)
            rest[:] = self._arrivals.heard(antennas, bursts, moved, rest.shape[1])
        for gain, signal in self._world.faults.interference(start_sample, count, self._world.rng):
            heard += self._level * np.outer((gain * self._world.rx_gain)[antennas], signal)
        if self._wifi is not None:
            self._wifi.add(heard, antennas, start_sample, self._level)
        heard *= self._carrier("down", radio, start_sample, count).conj()
        for burst in bursts:
            if self._world.radio[burst.antenna] == radio:
                self._switch_over(heard[burst.antenna - antennas[0]], burst, true_sample)
        noise = complex_noise(self._world.rng("noise", radio, start_sample), heard.shape, self._noise_power)
        noise *= self._world.rx_gain[antennas, None]
        heard += noise
        if self._world.config.faults:
            heard *= self._world.faults.damage(start_sample / self._rate_hz).amplified[antennas, None]
        mixed = self._down.apply(antennas, heard)
        if (spur_dbfs := self._world.config.spur_dbfs) is not None:
            mixed += 10 ** (spur_dbfs / 20) * self._spur(radio, start_sample, mixed.shape)
        samples = convert(mixed, self._world.config.converter_bits).astype(np.complex64)
        return self._delivered(radio, antennas, start_sample / self._rate_hz, samples)

    def _switch_over(self, heard: NDArray[np.complex128], burst: Burst, start_sample: int) -> None:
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

    def forget_before(self, sample: int) -> None:
        """Drop the bursts that no capture from `sample` on can hear, or be recovering from."""
        if self._wifi is not None:
            self._wifi.forget_before(sample)
        sample -= self._recovery.samples
        with self._lock:
            self._bursts = [b for b in self._bursts if b.start_sample + len(b.spectrum) > sample]
