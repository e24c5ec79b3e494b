"""A round's captures to links."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Mask, Real
from testbed.model.links import Graph, Links
from testbed.model.session import Session
from testbed.phy.carrier_offset import fit_offsets
from testbed.phy.reception import Reception
from testbed.phy.timing import find_latency

_FULL_SCALE = 0.99


@dataclass(frozen=True)
class Received:
    """
    Attributes:
        time_s: The middle of the round, to which every link has been turned.
        offset_std_rad: [antenna], the phase error that the removal of frequency offsets may have left.
        peak: [antenna], the largest I or Q, where full scale is 1.
        snr, delay_s: [rx, tx], of each direction of each link; NaN where there is none.
        outside_window: [link], pilots that the FFT cut.
    """

    links: Links
    time_s: float
    offset_std_rad: Real
    peak: Real
    snr: Real
    delay_s: Real
    outside_window: Mask

    @property
    def clipped(self) -> Mask:
        return self.peak >= _FULL_SCALE


class Receiver:
    """Finds the pilots' timing in the first round that it is given, and follows it from there."""

    def __init__(self, session: Session) -> None:
        self._schedule = schedule = session.schedule
        self._padding = [settings.burst_padding_samples for settings in session.settings]
        self._graph = Graph.joining(schedule.two_way())
        self._receptions: list[Reception] = []

    def forget_timing(self) -> None:
        self._receptions = []

    def receive(self, captures: Sequence[Complex], start_sample: int) -> Received:
        """`captures` has [channel, sample] for each radio, from the frame that begins at `start_sample`."""
        schedule, graph = self._schedule, self._graph
        if not self._receptions:
            latency = find_latency(schedule, captures)
            self._receptions = [
                Reception(schedule, turn, radio, latency, self._padding[radio])
                for turn in schedule.turns
                for radio in sorted({schedule.antenna_radio[antenna] for antenna in turn.listeners})
            ]

        # slot[rx, tx] is the row of that direction of that link, forward rows first.
        links = len(graph.first)
        slot = np.zeros((graph.antennas, graph.antennas), dtype=int)
        slot[graph.first, graph.second] = np.arange(links)
        slot[graph.second, graph.first] = links + np.arange(links)
        channel = np.zeros((2 * links, schedule.numerology.subcarriers), dtype=np.complex128)
        noise_var = np.zeros(channel.shape)
        time_s, noise_span = np.zeros((2, 2 * links))
        snr, delay_s = np.full((2, *slot.shape), np.nan)
        outside = np.zeros(2 * links, dtype=bool)
        rate_hz, beats = schedule.numerology.sample_rate_hz, []
        for reception in self._receptions:
            heard = reception.hear(captures[reception.radio])
            pairs = np.ix_(reception.listeners, np.array([port.antenna for port in reception.turn.ports]))
            rows = slot[pairs]
            snr[pairs], delay_s[pairs] = heard.snr, heard.delay_samples / rate_hz
            channel[rows], noise_var[rows] = heard.channel, heard.noise_var
            noise_span[rows], outside[rows] = heard.noise_span, heard.outside_window
            time_s[rows] = (start_sample + reception.middle_sample) / rate_hz
            if heard.beat is not None:
                beats.append(heard.beat)

        radio = np.array(schedule.antenna_radio)
        offset_hz, offset_std_hz = fit_offsets(beats, len(captures), schedule.numerology.fft_size / rate_hz)
        senders, listeners = np.append(graph.second, graph.first), np.append(graph.first, graph.second)
        since_middle_s = time_s - time_s.mean()
        beat_hz = offset_hz[radio[senders]] - offset_hz[radio[listeners]]
        channel *= np.exp(-2j * np.pi * beat_hz * since_middle_s)[:, None]
        sent_s = np.bincount(senders, since_middle_s) / np.bincount(senders)

        peaks = [np.maximum(abs(capture.real), abs(capture.imag)).max(axis=1) for capture in captures]
        return Received(
            Links(
                graph,
                channel.reshape(2, 1, links, -1),
                noise_var.reshape(2, 1, links, -1),
                time_s.reshape(2, 1, links),
                noise_span.reshape(2, links).max(axis=0),
            ),
            time_s=float(time_s.mean()),
            offset_std_rad=2 * np.pi * offset_std_hz[radio] * np.abs(sent_s),
            peak=np.concatenate(peaks).astype(np.float64),
            snr=snr,
            delay_s=delay_s,
            outside_window=outside[:links] | outside[links:],
        )
