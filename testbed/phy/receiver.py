"""A round's captures to links."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Mask, Real
from testbed.model.links import Graph, Links
from testbed.model.schedule import Schedule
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
        clipped: [antenna], receivers at full scale.
        outside_window: [link], pilots that the FFT cut.
    """

    links: Links
    time_s: float
    offset_std_rad: Real
    clipped: Mask
    outside_window: Mask


class Receiver:
    """Finds the pilots' timing in the first round that it is given, and follows it from there."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._graph = Graph(len(schedule.antenna_radio), *np.nonzero(np.triu(schedule.two_way())))
        self._receptions: list[Reception] = []

    def forget_timing(self) -> None:
        self._receptions = []

    def receive(self, captures: Sequence[Complex], start_sample: int) -> Received:
        """`captures` has [channel, sample] for each radio, from the frame that begins at `start_sample`."""
        schedule, graph = self._schedule, self._graph
        if not self._receptions:
            latency = find_latency(schedule, captures)
            self._receptions = [
                Reception(schedule, turn, radio, latency)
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
        outside = np.zeros(2 * links, dtype=bool)
        rate_hz, beats = schedule.numerology.sample_rate_hz, []
        for reception in self._receptions:
            heard = reception.hear(captures[reception.radio])
            rows = slot[np.ix_(reception.listeners, np.array([port.antenna for port in reception.turn.ports]))]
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
            clipped=np.concatenate(peaks) >= _FULL_SCALE,
            outside_window=outside[:links] | outside[links:],
        )
