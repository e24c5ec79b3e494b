"""A round's captures to links, or to mixtures of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Index, Mask, Real
from testbed.model.links import Graph, Links
from testbed.model.mixtures import Mixtures, Pilots, turns_by_group
from testbed.model.session import Session
from testbed.phy.carrier_offset import Beat, fit_offsets, spread_hz
from testbed.phy.reception import Heard, Reception
from testbed.phy.timing import find_latency

_FULL_SCALE = 0.99


@dataclass(frozen=True)
class Received:
    """
    Attributes:
        observed: With a cycle of rounds, each link as it was last heard.
        time_s: The middle of what was heard, to which every link has been turned.
        offset_std_rad: [antenna], the phase error that frequency offsets, or their removal, may have left.
        peak: [antenna], the largest I or Q, where full scale is 1.
        snr, fit_gain, delay_s: [rx, tx], as in `Heard`; NaN where there is none.
        outside_window: [rx, tx], pilots that the FFT cut.
    """

    observed: Links | Mixtures
    time_s: float
    offset_std_rad: Real
    peak: Real
    snr: Real
    fit_gain: Real
    delay_s: Real
    outside_window: Mask

    @property
    def reaches_all(self) -> bool:
        """Whether the links that have been sounded so far connect the array."""
        return not Graph.joining(np.isfinite(self.snr)).components().any()

    @property
    def clipped(self) -> Mask:
        return self.peak >= _FULL_SCALE


@dataclass(frozen=True)
class _Hearing:
    reception: Reception
    heard: Heard
    time_s: float

    @property
    def pairs(self) -> tuple[Index, ...]:
        """Its place in a matrix [rx, tx]."""
        return np.ix_(self.reception.listeners, np.array(self.reception.turn.senders))


class Receiver:
    """Finds the pilots' timing in the first round that it is given, and follows it from there."""

    def __init__(self, session: Session) -> None:
        self._schedule = schedule = session.schedule
        self._padding = [settings.burst_padding_samples for settings in session.settings]
        self._graph = Graph.joining(schedule.two_way())
        # Each of these is by the round's place in the cycle.
        self._receptions: dict[int, list[Reception]] = {}
        self._hearings: dict[int, list[_Hearing]] = {}
        self._peaks: dict[int, Real] = {}

    def forget_timing(self) -> None:
        self._receptions = {}

    def receive(self, captures: Sequence[Complex], start_sample: int, round_index: int = 0) -> Received:
        """`captures` has [channel, sample] for each radio, from the frame that begins at `start_sample`."""
        schedule = self._schedule
        place, rate_hz = round_index % schedule.cycle_rounds, schedule.numerology.sample_rate_hz
        if place not in self._receptions:
            turns = schedule.turns_of(place)
            latency = find_latency(schedule, turns, captures)
            self._receptions[place] = [
                Reception(schedule, turn, radio, latency, self._padding[radio])
                for turn in turns
                for radio in schedule.listening_channels(turn)
            ]
        self._hearings[place] = [
            _Hearing(one, one.hear(captures[one.radio]), (start_sample + one.middle_sample) / rate_hz)
            for one in self._receptions[place]
        ]
        peaks = [np.maximum(abs(capture.real), abs(capture.imag)).max(axis=1) for capture in captures]
        self._peaks[place] = np.concatenate(peaks).astype(np.float64)

        hearings = [hearing for of_round in self._hearings.values() for hearing in of_round]
        antennas = self._graph.antennas
        snr, fit_gain, delay_s, time_s = np.full((4, antennas, antennas), np.nan)
        outside = np.zeros(snr.shape, dtype=bool)
        for hearing in hearings:
            heard, pairs = hearing.heard, hearing.pairs
            snr[pairs], fit_gain[pairs], delay_s[pairs] = heard.snr, heard.fit_gain, heard.delay_samples / rate_hz
            outside[pairs], time_s[pairs] = heard.outside_window, hearing.time_s
        middle_s = float(np.nanmean(time_s))
        beats = [beat for hearing in hearings for beat in hearing.heard.beats]
        observed, offset_std_rad = (self._mixtures if schedule.simultaneous else self._links)(hearings, beats, middle_s)
        peak = np.max(list(self._peaks.values()), axis=0)
        return Received(observed, middle_s, offset_std_rad, peak, snr, fit_gain, delay_s, outside)

    def _links(self, hearings: list[_Hearing], beats: list[Beat], middle_s: float) -> tuple[Links, Real]:
        schedule, graph = self._schedule, self._graph
        links, number = len(graph.first), graph.numbering()
        # Forward directions, heard at the lower antenna, take the first rows.
        row = number + links * np.tri(graph.antennas, dtype=int)
        channel = np.zeros((2 * links, schedule.numerology.subcarriers), dtype=np.complex128)
        noise_var = np.zeros(channel.shape)
        time_s, noise_span = np.full(2 * links, middle_s), np.ones(2 * links)
        for hearing in hearings:
            heard, rows = hearing.heard, row[hearing.pairs]
            channel[rows], noise_var[rows] = heard.channel, heard.noise_var
            noise_span[rows], time_s[rows] = heard.noise_span, hearing.time_s

        radio = np.array(schedule.antenna_radio)
        offset_hz, offset_std_hz = fit_offsets(beats, len(schedule.captures), schedule.numerology.fft_s)
        senders, listeners = np.append(graph.second, graph.first), np.append(graph.first, graph.second)
        beat_hz = offset_hz[radio[senders]] - offset_hz[radio[listeners]]
        channel *= np.exp(-2j * np.pi * beat_hz * (time_s - middle_s))[:, None]
        sent_s = np.bincount(senders, time_s - middle_s) / np.bincount(senders)
        observed = Links(
            graph,
            channel.reshape(2, 1, links, -1),
            noise_var.reshape(2, 1, links, -1),
            time_s.reshape(2, 1, links),
            noise_span.reshape(2, links).max(axis=0),
        )
        return observed, 2 * np.pi * offset_std_hz[radio] * np.abs(sent_s)

    def _mixtures(self, hearings: list[_Hearing], beats: list[Beat], middle_s: float) -> tuple[Mixtures, Real]:
        schedule, pilots = self._schedule, Pilots.of(self._schedule)
        use_at = {
            turn.symbol: (group, use)
            for group, turns in enumerate(turns_by_group(schedule))
            for use, turn in enumerate(turns)
        }
        shape = (schedule.numerology.subcarriers, len(pilots.group), pilots.groups, pilots.weight.shape[1])
        heard, noise_var = np.zeros(shape, dtype=np.complex128), np.zeros(shape)
        time_s = np.zeros(pilots.groups)
        for hearing in hearings:
            (group, use), listeners = use_at[hearing.reception.turn.symbol], hearing.reception.listeners
            heard[:, listeners, group, use] = hearing.heard.channel[:, 0].T
            noise_var[:, listeners, group, use] = hearing.heard.noise_var[:, 0].T
            time_s[group] = hearing.time_s
        noise_span = float(np.median([hearing.heard.noise_span[0] for hearing in hearings]))
        offset_rad = 2 * np.pi * spread_hz(beats, schedule.numerology.fft_s) * np.abs(time_s - middle_s).max()
        return Mixtures(pilots, heard, noise_var, time_s, noise_span), np.full(len(pilots.group), offset_rad)
