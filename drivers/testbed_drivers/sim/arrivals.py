"""Filters bursts through the world's chains and paths, in the frequency domain.

A burst is padded with silence first. That makes it a linear convolution with true fractional delays, which knows
nothing of OFDM or pilots.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.world import World

Signal = NDArray[np.complex128]

_FILTER_TAIL_SAMPLES = 128
_PASSBAND = 0.45  # of the sample rate, each side of the carrier
_MOST_FFT_SIZES = 8
# The links' responses are computed this many values at a time. So many are kept for each FFT size, if nothing moves.
_BLOCK_VALUES, _KEPT_VALUES = 2**19, 2**21


@dataclass(frozen=True)
class Burst:
    """`spectrum` is that of the padded burst, after the antenna's transmit chain."""

    antenna: int
    start_sample: int
    count: int
    spectrum: Signal


@dataclass
class _Responses:
    """The responses at one FFT size. `links` are by receivers, senders and the number of faults that have begun."""

    frequency_hz: NDArray[np.float64]
    transmit: Signal
    receive: Signal
    paths: Signal
    links: dict[tuple[bytes, bytes, int], Signal] = field(default_factory=dict)
    kept_values: int = 0


class Arrivals:
    def __init__(self, world: World, sample_rate_hz: float, link_gain: float) -> None:
        self._world, self._rate_hz, self._link_gain = world, sample_rate_hz, link_gain
        self._pad = _FILTER_TAIL_SAMPLES + int(world.reach_s * sample_rate_hz)
        self._retuned_hz = 0.0
        self._by_size: dict[int, _Responses] = {}

    def refresh(self, retuned_hz: float | None = None) -> None:
        """Call it when the world's gains have changed, or with the carrier's distance from the one at opening."""
        self._retuned_hz = self._retuned_hz if retuned_hz is None else retuned_hz
        self._by_size = {}

    def _responses(self, size: int) -> _Responses:
        if (responses := (by_size := self._by_size).get(size)) is None:
            cycles = np.fft.fftfreq(size).astype(np.float64)
            # The anti-alias filter also keeps a fractional delay's tails inside the padding.
            edge = np.clip((np.abs(cycles) - _PASSBAND) / (0.5 - _PASSBAND), 0, 1)
            frequency_hz = cycles * self._rate_hz
            transmit, receive = self._world.chain_responses(frequency_hz)
            receive = receive * self._link_gain * np.cos(np.pi / 2 * edge) ** 2
            paths = self._world.propagation.path_responses(frequency_hz + self._retuned_hz)
            if len(by_size) >= _MOST_FFT_SIZES:
                by_size.clear()
            responses = by_size[size] = _Responses(frequency_hz, transmit, receive, paths)
        return responses

    def burst(self, antenna: int, start_sample: int, signal: Signal) -> Burst:
        padded = np.zeros(-(-(len(signal) + 2 * self._pad) // 512) * 512, dtype=np.complex128)
        padded[self._pad : self._pad + len(signal)] = signal
        spectrum = np.fft.fft(padded)
        spectrum *= self._responses(len(padded)).transmit[antenna]
        return Burst(antenna, start_sample, len(signal), spectrum)

    def heard(self, antennas: NDArray[np.intp], bursts: Iterable[Burst], start_sample: int, count: int) -> Signal:
        """The sum of the bursts [antenna, sample], after these antennas' receive chains."""
        together: dict[tuple[int, int], list[Burst]] = defaultdict(list)
        for burst in bursts:
            together[burst.start_sample, len(burst.spectrum)].append(burst)
        heard = np.zeros((len(antennas), count), dtype=np.complex128)
        for (sent_sample, size), group in together.items():
            offset = sent_sample - self._pad - start_sample
            first, last = max(offset, 0), min(offset + size, count)
            step = max(_BLOCK_VALUES // (len(group) * size), 1)
            for row in range(0, len(antennas) if first < last else 0, step):
                waveform = np.fft.ifft(self._spectrum(antennas[row : row + step], group))
                heard[row : row + step, first:last] += waveform[:, first - offset : last - offset]
        return heard

    def _spectrum(self, receivers: NDArray[np.intp], bursts: list[Burst]) -> Signal:
        """[receiver, frequency], of bursts that have one start and one length."""
        world, responses = self._world, self._responses(len(bursts[0].spectrum))
        senders, time_s = np.array([burst.antenna for burst in bursts]), bursts[0].start_sample / self._rate_hz
        key = receivers.tobytes(), senders.tobytes(), world.faults.changes(time_s)
        if (links := responses.links.get(key)) is None:
            links = world.links(receivers, senders, responses.frequency_hz, responses.paths, time_s)
            if not world.config.doppler_hz and responses.kept_values + links.size <= _KEPT_VALUES:
                responses.links[key], responses.kept_values = links, responses.kept_values + links.size
        sent, receive = [burst.spectrum for burst in bursts], responses.receive[receivers]
        if world.chains_change:
            of_transmit, of_receive = world.chain_changes(responses.frequency_hz, time_s)
            sent, receive = list(sent * of_transmit[senders]), receive * of_receive[receivers]
        spectrum, term = links[:, 0] * sent[0], np.empty_like(receive)
        for index in range(1, len(sent)):
            spectrum += np.multiply(links[:, index], sent[index], out=term)
        spectrum *= receive
        return spectrum
