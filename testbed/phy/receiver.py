"""A round's captures to links, or to mixtures of them."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Index, Mask, Real, every
from testbed.core.capture import Capture
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.schedule import Schedule, Turn
from testbed.core.superposed_pilots import Pilots, SuperposedPilots, turns_by_group
from testbed.phy.cfo import CfoMeasurement, fit_offsets, spread_hz
from testbed.phy.channel_estimator import ChannelEstimator, Channels
from testbed.phy.delay_fit import filter_of
from testbed.phy.grid import Grid
from testbed.phy.rx_window import RxWindow
from testbed.phy.timing import find_latency
from testbed_drivers.radio import RadioSettings

FULL_SCALE = 0.99
_CFO_EVERY_ROUNDS = 16
# Measuring all the beats at once makes a round late, so a doubt that changes nothing is heard ever more seldom.
_MOST_CFO_BACKOFF_ROUNDS = 512


class Received(Struct, frozen=True):
    """
    Attributes:
        observed: On the subcarriers of `grid`. With a cycle of rounds, each link as it was last heard.
        time_s: The middle of what was heard, to which every link has been turned.
        offset_std_rad: [antenna], the phase error that frequency offsets, or their removal, may have left, if any.
        peak: [antenna], the largest I or Q, where full scale is 1.
        graph: The links that the scheme sounds.
        sounded: [link], those that have been so far.
        snr, fit_gain: [direction, link], as in `Channels`.
        delay_s: The same shape, of the strongest path; NaN if unheard.
        outside_window: The same shape, pilots that the FFT cut.
        powers: [3, antenna], as in `RxWindow`. It is the same object until windows are found again.
        offsets_hz: [2, radio], each one's frequency offset and its deviation, 0 if unknown; None if none shows.
    """

    observed: Links | SuperposedPilots
    grid: Grid
    time_s: float
    offset_std_rad: Real | None
    peak: Real
    graph: Graph
    sounded: Mask
    snr: Real
    fit_gain: Real
    delay_s: Real
    outside_window: Mask
    powers: Real
    offsets_hz: Real | None

    @property
    def reaches_all(self) -> bool:
        """Whether the links that have been sounded so far connect the array."""
        return every(self.sounded) or not self.graph.components(self.sounded).any()

    @property
    def clipped(self) -> Mask:
        return self.peak >= FULL_SCALE

    def matrix(self, values: Real) -> Real:
        """[rx, tx] from [direction, link], NaN where nothing was sounded."""
        matrix = np.full((self.graph.antennas,) * 2, np.nan)
        ends = self.graph.first[self.sounded], self.graph.second[self.sounded]
        matrix[ends], matrix[ends[::-1]] = values[:, self.sounded]
        return matrix


class _Rows:
    """Where each thing that is heard goes: forward links and then backward ones, or [antenna, group, use]."""

    def __init__(self, schedule: Schedule, graph: Graph) -> None:
        self._links = len(graph.first)
        self._keys = graph.first * graph.antennas + graph.second
        self._antennas = graph.antennas
        self.pilots = Pilots.of(schedule) if schedule.simultaneous else None
        self.count, self.of_direction = 2 * self._links, np.arange(2 * self._links)
        if self.pilots is not None:
            groups, uses = self.pilots.groups, self.pilots.weight.shape[1]
            by_group = enumerate(turns_by_group(schedule))
            self._use = {turn.symbol: group * uses + use for group, turns in by_group for use, turn in enumerate(turns)}
            rx, tx = np.append(graph.first, graph.second), np.append(graph.second, graph.first)
            self.count, self.of_direction = graph.antennas * groups * uses, (rx * groups + self.pilots.group[tx]) * uses

    def of(self, listeners: Index, turn: Turn) -> Index:
        """[listener, port]."""
        rx, tx = listeners[:, None], np.array(turn.senders)
        if self.pilots is not None:
            return rx * (self.count // self._antennas) + self._use[turn.symbol] + 0 * tx
        link = np.searchsorted(self._keys, np.minimum(rx, tx) * self._antennas + np.maximum(rx, tx))
        return link + self._links * (rx > tx)


@dataclass(frozen=True)
class _Tuned:
    """One round of the cycle, with its windows found. `rows` and `after_start_s` are flat, and go together.

    `cfo_measurements` are the newest of each reception.
    """

    rx_windows: list[RxWindow]
    channel_estimator: ChannelEstimator
    rows: Index
    after_start_s: Real
    cfo_measurements: list[list[CfoMeasurement]] = field(default_factory=list)


class _Windows(Struct, frozen=True):
    """What holds until windows are found again: `delay_s` and `outside` [direction, link], and `noise_span` [link]."""

    delay_s: Real
    outside: Mask
    noise_span: Real


class Receiver:
    """Finds the pilots' timing in the first round that it is given, and follows it from there.

    `settings` tell for how long around its bursts each radio is deaf. With `every_subcarrier` it uses no coarser grid.
    """

    def __init__(self, schedule: Schedule, settings: Sequence[RadioSettings], every_subcarrier: bool = False) -> None:
        self._schedule = schedule
        self._zeros_samples = [(one.burst_padding_samples, one.burst_lead_in_samples) for one in settings]
        self._graph = Graph.joining(schedule.two_way())
        self._rows = _Rows(schedule, self._graph)
        self._radio = np.array(schedule.antenna_radio)
        self._grid = Grid(schedule.numerology) if every_subcarrier else None
        self._held: Channels | None = None
        # For each row, as it was last heard.
        self._time_s, self._centre, self._width, self._delay_s = np.full((4, self._rows.count), np.nan)
        self._noise_span, self._outside = np.ones(self._rows.count), np.zeros(self._rows.count, dtype=bool)
        # By the round's place in the cycle.
        self._tuned: dict[int, _Tuned] = {}
        self._peaks = np.zeros((schedule.cycle_rounds, self._graph.antennas))
        self._powers_by_place = np.zeros((schedule.cycle_rounds, 3, self._graph.antennas))
        self._powers = self._powers_by_place[0]
        self._turns_heard = np.bincount(np.concatenate([turn.listeners for turn in schedule.turns]))
        # Offsets cancel between two turns, so there they are measured only to be reported.
        self._needs_cfo, self._cfo_share = len(schedule.turns_of(0)) > 2, 0
        self._offsets_hz: Real | None = None
        self._cfo_requested, self._rounds_since_cfo, self._cfo_backoff_rounds = False, 0, _CFO_EVERY_ROUNDS

    def forget_timing(self) -> None:
        self._tuned = {}

    def rx_windows_of(self, turn: Turn) -> list[RxWindow]:
        """Of the round that it has just received."""
        return [one for one in self._tuned[turn.round_in_cycle].rx_windows if one.turn == turn]

    def request_cfo_update(self) -> None:
        """Has the frequency offsets measured again soon."""
        self._cfo_requested = True

    def receive(self, captures: Sequence[Capture], peak: Real, start_sample: int, round_index: int = 0) -> Received:
        """`captures` has [channel, sample] for each radio, from the frame that begins at `start_sample`."""
        schedule, rows = self._schedule, self._rows
        place = round_index % schedule.cycle_rounds
        if (tuned := self._tuned.get(place)) is None:
            turns = schedule.turns_of(place)
            latency = find_latency(schedule, turns, captures)
            rx_windows = [
                RxWindow(schedule, turn, radio, latency, *self._zeros_samples[radio])
                for turn in turns
                for radio in schedule.listening_channels(turn)
            ]
            tuned = self._tune(rx_windows, rx_windows, captures)
        channels, grid = self._blank()
        if moved := tuned.channel_estimator.separate(captures, channels):
            tuned = self._tune(tuned.rx_windows, moved, captures)
            channels, grid = self._blank()
            tuned.channel_estimator.separate(captures, channels)
        self._tuned[place], self._held, self._peaks[place] = tuned, channels, peak
        self._time_s[tuned.rows] = start_sample / schedule.numerology.sample_rate_hz + tuned.after_start_s

        time_s = self._time_s[rows.of_direction].reshape(2, -1)
        sounded = np.isfinite(time_s[0])
        middle_s = float(np.add.reduce(time_s, None) / time_s.size if every(sounded) else time_s[:, sounded].mean())
        cfo_measurements = self._measure_cfo(tuned, captures) if rows.pilots is None or self._needs_cfo else None
        if cfo_measurements is not None and rows.pilots is None:
            before, self._offsets_hz = (
                self._offsets_hz,
                fit_offsets(cfo_measurements, len(self._zeros_samples), grid.numerology.fft_s),
            )
            if (before is None) != (self._offsets_hz is None):
                self._cfo_backoff_rounds = _CFO_EVERY_ROUNDS
        observed: Links | SuperposedPilots
        if rows.pilots is None:
            observed, offset_std_rad = self._links(channels, grid, np.where(sounded, time_s, middle_s))
        else:
            observed, offset_std_rad = self._superposed(channels, grid, rows.pilots, cfo_measurements or [])
        snr, fit_gain = channels.quality.take(rows.of_direction, axis=1).reshape(2, 2, -1)
        return Received(
            observed,
            grid,
            middle_s,
            offset_std_rad,
            peak if schedule.cycle_rounds == 1 else self._peaks.max(axis=0),
            self._graph,
            sounded,
            snr,
            fit_gain,
            self._windows.delay_s,
            self._windows.outside,
            self._powers,
            self._offsets_hz,
        )

    def _measure_cfo(self, tuned: _Tuned, captures: Sequence[Capture]) -> list[CfoMeasurement] | None:
        """They take two more FFTs each and seldom change, so after the first round the receptions take turns.

        None where they are not needed in every round, and are not due.
        """
        self._cfo_share, self._rounds_since_cfo = (self._cfo_share + 1) % _CFO_EVERY_ROUNDS, self._rounds_since_cfo + 1
        share = slice(None)
        if tuned.cfo_measurements and self._cfo_requested and self._rounds_since_cfo >= 0:
            self._rounds_since_cfo, self._cfo_requested = -self._cfo_backoff_rounds, False
            self._cfo_backoff_rounds = min(2 * self._cfo_backoff_rounds, _MOST_CFO_BACKOFF_ROUNDS)
        elif tuned.cfo_measurements and self._needs_cfo:
            share = slice(self._cfo_share, None, _CFO_EVERY_ROUNDS)
        elif tuned.cfo_measurements:
            return None
        tuned.cfo_measurements[share] = [rx_window.cfo_measurements(captures) for rx_window in tuned.rx_windows[share]]
        return [measurement for of_rx_window in tuned.cfo_measurements for measurement in of_rx_window]

    def _blank(self) -> tuple[Channels, Grid]:
        """New arrays each round, since the round before is still in use. A cycle starts from what it has heard."""
        grid = self._grid or Grid(self._schedule.numerology)
        if self._held is not None and self._schedule.cycle_rounds > 1:
            return deepcopy(self._held), grid
        return Channels.empty(
            self._rows.count, grid, self._schedule.cycle_rounds == 1 and not self._schedule.simultaneous
        ), grid

    def _tune(self, rx_windows: list[RxWindow], lost: list[RxWindow], captures: Sequence[Capture]) -> _Tuned:
        """Finds the windows of the `lost` receptions."""
        numerology = self._schedule.numerology
        rows = [self._rows.of(rx_window.listeners, rx_window.turn) for rx_window in rx_windows]
        for rx_window in lost:
            rx_window.acquire(captures)
        powers = self._powers_by_place[rx_windows[0].turn.round_in_cycle]
        powers[:] = 0
        for rx_window, to in zip(rx_windows, rows, strict=True):
            powers[:, rx_window.listeners] += rx_window.powers / self._turns_heard[rx_window.listeners]
            for port, row in zip(rx_window.turn.ports, to.T, strict=True):
                window = rx_window.windows[port.comb]
                self._centre[row], self._width[row] = (window.centre, window.width) if window.detected else (np.nan, 0)
                self._delay_s[row] = window.peak / numerology.sample_rate_hz if window.detected else np.nan
                self._outside[row] = rx_window.is_outside(window)
                self._noise_span[row] = filter_of(
                    rx_window.combs[port.comb], window.width, window.noise_ratio
                ).noise_span
        self._powers = self._powers_by_place.sum(axis=0)
        # A change of grid starts the average again, so it is made only when the old one is too coarse.
        grid = self._coarsest_grid()
        self._grid = grid if self._grid is None or grid.step < self._grid.step else self._grid
        of_link = self._rows.of_direction.reshape(2, -1)
        noise_span = np.maximum(self._noise_span[of_link].max(axis=0) / self._grid.step, 1)
        self._windows = _Windows(self._delay_s[of_link], self._outside[of_link], noise_span)
        middle = np.repeat([rx_window.middle_sample for rx_window in rx_windows], [to.size for to in rows])
        flat = np.concatenate([to.ravel() for to in rows])
        return _Tuned(
            rx_windows, ChannelEstimator(rx_windows, rows, self._grid), flat, middle / numerology.sample_rate_hz
        )

    def _coarsest_grid(self) -> Grid:
        graph, numerology = self._graph, self._schedule.numerology
        if self._schedule.cycle_rounds > 1 or np.isnan(self._centre).all():
            return Grid(numerology)
        width = float(np.nanmax(self._width))
        if self._schedule.simultaneous:
            return Grid.for_delays(numerology, width, 2 * (np.nanmax(self._centre) - np.nanmin(self._centre) + width))
        # Each antenna's own delay, from the differences between the two directions of its links.
        apart = np.subtract(*self._centre.reshape(2, -1))
        weight, apart = np.where(np.isnan(apart), 1, 1e6), np.nan_to_num(apart)
        delay = graph.pattern.solve(weight, graph.total(weight * apart, -weight * apart)[:, None], 0)
        return Grid.for_delays(numerology, width, float(np.ptp(delay)) + 2 * width)

    def _links(self, channels: Channels, grid: Grid, time_s: Real) -> tuple[Links, Real | None]:
        graph, radio, rows = self._graph, self._radio, self._rows.of_direction.reshape(2, 1, -1)
        phase_shift_rad, std_rad = np.zeros(rows.shape), None
        if self._needs_cfo and self._offsets_hz is not None:
            offset_hz, offset_std_hz = self._offsets_hz
            link_cfo_hz, since_s = (
                offset_hz[radio[graph.second]] - offset_hz[radio[graph.first]],
                time_s - time_s.mean(),
            )
            phase_shift_rad[:, 0] = -2 * np.pi * since_s * [link_cfo_hz, -link_cfo_hz]
            sent_s = graph.total(since_s[1], since_s[0]) / np.maximum(graph.total(*np.ones(time_s.shape)), 1)
            std_rad = 2 * np.pi * offset_std_hz[radio] * np.abs(sent_s)
        noise_span = self._windows.noise_span
        return Links(
            graph, channels.h, 1.0, channels.noise_var, rows, rows, time_s[:, None], phase_shift_rad, noise_span
        ), std_rad

    def _superposed(
        self, channels: Channels, grid: Grid, pilots: Pilots, cfo_measurements: list[CfoMeasurement]
    ) -> tuple[SuperposedPilots, Real]:
        shape = (len(pilots.group), pilots.groups, -1)
        heard, noise_var = (part.T.reshape(len(grid.nodes), *shape) for part in (channels.h, channels.noise_var))
        time_s = np.nanmean(self._time_s.reshape(shape), axis=(0, 2))
        noise_span = max(float(np.median(self._noise_span[self._rows.of_direction])) / grid.step, 1)
        offset_rad = (
            2 * np.pi * spread_hz(cfo_measurements, grid.numerology.fft_s) * np.abs(time_s - time_s.mean()).max()
        )
        superposed = SuperposedPilots(
            pilots, heard.astype(np.complex128), noise_var.astype(np.float64), time_s, noise_span
        )
        return superposed, np.full(len(pilots.group), offset_rad)
