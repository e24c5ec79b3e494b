"""The pilot receiver: converts a round's captures into per-link channel estimates, or into superposed pilots."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Index, Mask, Real, every
from testbed.core.capture import Capture
from testbed.core.graph import Graph
from testbed.core.grid import Grid
from testbed.core.links import Links
from testbed.core.received import Received
from testbed.core.schedule import Schedule, Turn
from testbed.core.superposed_pilots import Pilots, SuperposedPilots, turns_by_group
from testbed.phy.burst_errors import BurstErrors
from testbed.phy.cfo import CfoMeasurement, spread_hz, unsteady_var
from testbed.phy.cfo_confirmation import CfoConfirmation, PhaseMotion
from testbed.phy.channel_estimator import ChannelEstimator, Channels
from testbed.phy.compression import Distortion
from testbed.phy.delay_alias import choose_aliases
from testbed.phy.delay_fit import filter_of
from testbed.phy.rx_window import RxWindow
from testbed.phy.timing import find_latency
from testbed.phy.whole_subcarriers import Moved, offsets_of
from testbed_drivers.radio import RadioSettings

_CFO_EVERY_ROUNDS = 16
# A full CFO measurement delays the round, so repeated requests back off from 16 rounds to this many.
_MOST_CFO_BACKOFF_ROUNDS = 512
# The standard deviation, in subcarriers, that is stated for an offset of whole subcarriers.
_WHOLE_STD = 0.01


class _Rows:
    """Assigns the rows of `Channels`: forward then backward links, or [antenna, group, use] for superposed pilots."""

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
        """Return the rows [listener, port] of one turn."""
        rx, tx = listeners[:, None], np.array(turn.senders)
        if self.pilots is not None:
            return rx * (self.count // self._antennas) + self._use[turn.symbol] + 0 * tx
        link = np.searchsorted(self._keys, np.minimum(rx, tx) * self._antennas + np.maximum(rx, tx))
        return link + self._links * (rx > tx)


@dataclass(frozen=True)
class _Acquired:
    """The receiver's state for one round of the cycle, once its delay windows are known.

    `rows` lists the rows of `Channels` that the round fills, and `after_start_s` when each is sounded, from the start
    of the frame. `cfo_measurements` holds the newest of each receive window.
    """

    rx_windows: list[RxWindow]
    channel_estimator: ChannelEstimator
    rows: Index
    after_start_s: Real
    cfo_measurements: list[list[CfoMeasurement]] = field(default_factory=list)


def _corroborated(rx_windows: Sequence[RxWindow]) -> list[Moved]:
    """Return the pilots that are off by whole subcarriers, unless both radios hear most of their turns in place.

    A radio that is off hears every turn moved. A cut burst or an interferer can mimic a move in a few.
    """
    votes: Counter[int] = Counter()
    for one in rx_windows:
        votes[one.radio] += one.is_in_place - bool(one.moved)
    moved = (one for rx_window in rx_windows for one in rx_window.moved)
    return [one for one in moved if votes[one.listener] <= 0 or votes[one.sender] < 0]


class _LinkDelays(Struct, frozen=True):
    """The results of the last delay search: `delay_s` and `outside` [direction, link], and `noise_span` [link]."""

    delay_s: Real
    outside: Mask
    noise_span: Real


class Receiver:
    """Estimates channels round by round. It acquires the pilots' timing in the first round, and again if they move.

    `settings` give the zeros around each radio's bursts, during which it cannot receive. With `every_subcarrier`, the
    grid is not decimated.
    """

    def __init__(self, schedule: Schedule, settings: Sequence[RadioSettings], every_subcarrier: bool = False) -> None:
        self._schedule = schedule
        self._zeros_samples = [(one.burst_padding_samples, one.burst_lead_in_samples) for one in settings]
        self._graph = Graph.joining(schedule.two_way())
        self._rows = _Rows(schedule, self._graph)
        self._radio = np.array(schedule.antenna_radio)
        self._grid = Grid(schedule.numerology) if every_subcarrier else None
        self._held: Channels | None = None
        # Called with the receive windows that no longer fit, before any state changes. It may raise, to drop a round.
        self.before_new_search: Callable[[Sequence[RxWindow], Sequence[Capture]], None] = lambda lost, captures: None
        # For each row of `Channels`, from its newest sounding.
        self._time_s, self._centre, self._width, self._delay_s = np.full((4, self._rows.count), np.nan)
        self._noise_span, self._outside = np.ones(self._rows.count), np.zeros(self._rows.count, dtype=bool)
        # Indexed by the round's place in the cycle.
        self._acquired: dict[int, _Acquired] = {}
        self._peaks = np.zeros((schedule.cycle_rounds, self._graph.antennas))
        self._powers_by_place = np.zeros((schedule.cycle_rounds, 3, self._graph.antennas))
        self._powers = self._powers_by_place[0]
        self._turns_heard = np.bincount(np.concatenate([turn.listeners for turn in schedule.turns]))
        # With only two turns the CFO cancels, so it is then measured only to be reported.
        self._needs_cfo, self._cfo_share = len(schedule.turns_of(0)) > 2, 0
        self._cfo = CfoConfirmation(len(settings), schedule.numerology.fft_s)
        self._burst_errors = BurstErrors(schedule)
        self._motion = PhaseMotion(self._graph, self._radio)
        self._spread_hz, self._excess_var, self._cfo_in_doubt = 0.0, 0.0, False
        # For each place in the cycle, the pilots that are off by whole subcarriers, and from them each radio's offset.
        self._moved: dict[int, list[Moved]] = {}
        self._whole: Real | None = None
        self._distortions: dict[int, list[Distortion]] = {}
        self._cfo_requested, self._rounds_since_cfo, self._cfo_backoff_rounds = False, 0, _CFO_EVERY_ROUNDS

    def forget_timing(self) -> None:
        """Make the next round acquire the pilots' timing from scratch."""
        self._acquired = {}

    def rx_windows_of(self, turn: Turn) -> list[RxWindow]:
        """Return the receive windows of a turn in the round just received."""
        return [one for one in self._acquired[turn.round_in_cycle].rx_windows if one.turn == turn]

    def request_cfo_update(self) -> None:
        """Ask for a full CFO measurement, in the first round that the back-off allows."""
        self._cfo_requested = True

    def receive(self, captures: Sequence[Capture], peak: Real, start_sample: int, round_index: int = 0) -> Received:
        """Estimate one round's channels.

        `captures` has [channel, sample] for each radio, from the frame that begins at `start_sample`. `peak` [antenna]
        is the largest I or Q in them.
        """
        schedule, rows = self._schedule, self._rows
        place = round_index % schedule.cycle_rounds
        if (acquired := self._acquired.get(place)) is None:
            turns = schedule.turns_of(place)
            latency = find_latency(schedule, turns, captures)
            rx_windows = [
                RxWindow(schedule, turn, radio, latency, *self._zeros_samples[radio])
                for turn in turns
                for radio in schedule.listening_channels(turn)
            ]
            acquired = self._acquire(rx_windows, rx_windows, captures)
        channels, grid = self._blank()
        if moved := acquired.channel_estimator.separate(captures, channels):
            self.before_new_search(moved, captures)
            acquired = self._acquire(acquired.rx_windows, moved, captures)
            channels, grid = self._blank()
            acquired.channel_estimator.separate(captures, channels)
        self._acquired[place], self._held, self._peaks[place] = acquired, channels, peak
        self._time_s[acquired.rows] = start_sample / schedule.numerology.sample_rate_hz + acquired.after_start_s

        time_s = self._time_s[rows.of_direction].reshape(2, -1)
        sounded = np.isfinite(time_s[0])
        middle_s = float(np.add.reduce(time_s, None) / time_s.size if every(sounded) else time_s[:, sounded].mean())
        self._follow_cfo(acquired, captures, channels)
        observed: Links | SuperposedPilots
        if rows.pilots is None:
            observed, offset_std_rad = self._links(channels, grid, np.where(sounded, time_s, middle_s))
        else:
            observed, offset_std_rad = self._superposed(channels, grid, rows.pilots)
        offsets_hz = self._cfo.confirmed_hz
        if (whole := self._whole) is not None:
            offsets_hz = np.array([whole, np.full(len(whole), _WHOLE_STD)]) / grid.numerology.fft_s
            # Such pilots land on other radios' combs and give the array a false latency, so no phase can be trusted.
            offset_std_rad = np.full(len(self._radio), np.pi)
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
            self._link_delays.delay_s,
            self._link_delays.outside,
            self._powers,
            offsets_hz,
            self._cfo.pending_hz,
            self._burst_errors.found,
        )

    def _follow_cfo(self, acquired: _Acquired, captures: Sequence[Capture], channels: Channels) -> None:
        """Take the CFO measurements that are due, and update what is known of the offsets."""
        cfo_measurements, all_new = self._measure_cfo(acquired, captures)
        if self._rows.pilots is not None:
            before, fft_s = self._spread_hz, self._schedule.numerology.fft_s
            # One round of a small array can hide its phase noise by chance, so half of the last round's is assumed.
            self._spread_hz = spread_hz(cfo_measurements, fft_s, self._excess_var / 2) if self._needs_cfo else 0.0
            # Otherwise a spread that showed by chance would stay until its measurements were replaced.
            self._cfo_in_doubt = self._spread_hz > 0 and not before
        elif self._needs_cfo or all_new:
            # In a cycle, most links are not sounded again from one round to the next.
            if self._schedule.cycle_rounds == 1:
                self._motion.add(channels.h)
            was_confirmed = self._cfo.confirmed_hz is not None
            self._cfo.add(cfo_measurements, all_new, self._motion)
            self._cfo_in_doubt = self._cfo.needs_all
            if was_confirmed != (self._cfo.confirmed_hz is not None):
                self._cfo_backoff_rounds = _CFO_EVERY_ROUNDS
        else:
            self._motion.skip(channels.h)
        if all_new:
            self._excess_var = self._cfo.excess_var if self._rows.pilots is None else unsteady_var(cfo_measurements)
            self._burst_errors.add_bursts(cfo_measurements, self._excess_var)

    def _measure_cfo(self, acquired: _Acquired, captures: Sequence[Capture]) -> tuple[list[CfoMeasurement], bool]:
        """Update the CFO measurements that are due, and return all of them, and whether all are of this round.

        Each costs three more FFTs and the CFO seldom changes. So after the first round, only one receive window in 16
        is measured per round, unless an update was requested or an offset awaits confirmation. Returns none if the
        schedule needs no CFO correction and no measurement is due.
        """
        self._cfo_share, self._rounds_since_cfo = (self._cfo_share + 1) % _CFO_EVERY_ROUNDS, self._rounds_since_cfo + 1
        share = slice(None)
        in_part = bool(acquired.cfo_measurements) and not (self._cfo_in_doubt or self._burst_errors.needs_more)
        if in_part and self._cfo_requested and self._rounds_since_cfo >= 0:
            self._rounds_since_cfo, self._cfo_requested = -self._cfo_backoff_rounds, False
            self._cfo_backoff_rounds = min(2 * self._cfo_backoff_rounds, _MOST_CFO_BACKOFF_ROUNDS)
        elif in_part and self._needs_cfo:
            share = slice(self._cfo_share, None, _CFO_EVERY_ROUNDS)
        elif in_part:
            return [], False
        acquired.cfo_measurements[share] = [
            rx_window.cfo_measurements(captures) for rx_window in acquired.rx_windows[share]
        ]
        return [one for of_rx_window in acquired.cfo_measurements for one in of_rx_window], share == slice(None)

    def _blank(self) -> tuple[Channels, Grid]:
        """Allocate a round's output, as the last one's is still in use. A cycle starts from a copy of its estimates."""
        grid = self._grid or Grid(self._schedule.numerology)
        if self._held is not None and self._schedule.cycle_rounds > 1:
            return deepcopy(self._held), grid
        return Channels.empty(
            self._rows.count, grid, self._schedule.cycle_rounds == 1 and not self._schedule.simultaneous
        ), grid

    def _acquire(self, rx_windows: list[RxWindow], lost: list[RxWindow], captures: Sequence[Capture]) -> _Acquired:
        """Search for the delay windows of the `lost` receive windows, and rebuild the round's channel estimator."""
        numerology = self._schedule.numerology
        rows = [self._rows.of(rx_window.listeners, rx_window.turn) for rx_window in rx_windows]
        for rx_window in lost:
            rx_window.acquire(captures)
        choose_aliases(rx_windows)
        self._moved[rx_windows[0].turn.round_in_cycle] = _corroborated(rx_windows)
        moved = [one for of_place in self._moved.values() for one in of_place]
        self._whole = offsets_of(moved, len(self._zeros_samples)) if moved else None
        self._distortions[rx_windows[0].turn.round_in_cycle] = [one for own in rx_windows for one in own.distortions]
        self._burst_errors.set_distortions([one for of_place in self._distortions.values() for one in of_place])
        powers = self._powers_by_place[rx_windows[0].turn.round_in_cycle]
        powers[:] = 0
        for rx_window, to in zip(rx_windows, rows, strict=True):
            powers[:, rx_window.listeners] += rx_window.powers / self._turns_heard[rx_window.listeners]
            for port, row in zip(rx_window.turn.ports, to.T, strict=True):
                window = rx_window.windows[port.comb]
                self._centre[row], self._width[row] = (window.centre, window.width) if window.detected else (np.nan, 0)
                self._delay_s[row] = window.peak / numerology.sample_rate_hz if window.detected else np.nan
                # Pilots that are off by whole subcarriers have false delays.
                ends = [rx_window.radio, self._radio[port.antenna]]
                is_off = self._whole is not None and self._whole[ends].any()
                self._outside[row] = rx_window.is_outside(window) and not is_off
                self._noise_span[row] = filter_of(
                    rx_window.combs[port.comb], window.width, window.noise_ratio
                ).noise_span
        self._powers = self._powers_by_place.sum(axis=0)
        # A change of grid restarts the running average, so it is made only when the old grid is too coarse.
        grid = self._coarsest_grid()
        self._grid = grid if self._grid is None or grid.step < self._grid.step else self._grid
        of_link = self._rows.of_direction.reshape(2, -1)
        noise_span = np.maximum(self._noise_span[of_link].max(axis=0) / self._grid.step, 1)
        self._link_delays = _LinkDelays(self._delay_s[of_link], self._outside[of_link], noise_span)
        middle = np.repeat([rx_window.middle_sample for rx_window in rx_windows], [to.size for to in rows])
        flat = np.concatenate([to.ravel() for to in rows])
        return _Acquired(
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
        """Return the CFO-corrected links, and the phase error [antenna] that a CFO may leave, if there may be one:

        std = 2 pi v |antenna's mean sending time - mean time of all links|

        v is the standard deviation of a confirmed CFO, which is removed, or the size of one that is not confirmed.
        """
        graph, radio, rows = self._graph, self._radio, self._rows.of_direction.reshape(2, 1, -1)
        phase_shift_rad, std_rad = np.zeros(rows.shape), None
        # Between only two turns a CFO cancels, but just for the moment between them. Until an offset that the bursts
        # show can be reported, the error bars hold what it does during the turns.
        left_hz = self._cfo.possible_hz if self._needs_cfo or self._cfo.pending_hz is not None else None
        if self._needs_cfo and self._cfo.confirmed_hz is not None:
            offset_hz, left_hz = self._cfo.confirmed_hz
            link_cfo_hz = offset_hz[radio[graph.second]] - offset_hz[radio[graph.first]]
            phase_shift_rad[:, 0] = -2 * np.pi * (time_s - time_s.mean()) * [link_cfo_hz, -link_cfo_hz]
        if left_hz is not None:
            since_s = time_s - time_s.mean()
            sent_s = graph.total(since_s[1], since_s[0]) / np.maximum(graph.total(*np.ones(time_s.shape)), 1)
            std_rad = 2 * np.pi * left_hz[radio] * np.abs(sent_s)
            if self._cfo.pending_hz is not None:
                std_rad = np.maximum(std_rad, self._error_if_real(self._cfo.pending_hz, since_s, channels))
        noise_span = self._link_delays.noise_span
        return Links(
            graph, channels.h, 1.0, channels.noise_var, rows, rows, time_s[:, None], phase_shift_rad, noise_span
        ), std_rad

    def _error_if_real(self, offset_hz: Real, since_s: Real, channels: Channels) -> Real:
        """Return the phase error [antenna] that these offsets [radio] cause in a fit, as they are not removed.

        Each link's two directions differ by 2 pi (v_j - v_i) (t_ij + t_ji), and that adds up along chains of links. The
        factor of sqrt(2) makes the root sum square of two antennas' errors cover their difference.
        """
        graph, of_antenna_hz = self._graph, offset_hz[self._radio]
        weight = np.clip(channels.quality[0].reshape(2, -1).min(axis=0), 1e-3, 1e6)
        pull = weight * 2 * np.pi * (of_antenna_hz[graph.second] - of_antenna_hz[graph.first]) * since_s.sum(axis=0)
        error_rad = graph.pattern.solve(weight, graph.total(pull, -pull)[:, None], 0).ravel()
        return np.sqrt(2) * np.abs(error_rad - np.median(error_rad))

    def _superposed(self, channels: Channels, grid: Grid, pilots: Pilots) -> tuple[SuperposedPilots, Real]:
        """Return the superposed pilots, and the phase error [antenna] from their CFO, which cannot be corrected:

        std = 2 pi (RMS CFO) max |group's sending time - mean time of all groups|
        """
        shape = (len(pilots.group), pilots.groups, -1)
        heard, noise_var = (part.T.reshape(len(grid.nodes), *shape) for part in (channels.h, channels.noise_var))
        time_s = np.nanmean(self._time_s.reshape(shape), axis=(0, 2))
        noise_span = max(float(np.median(self._noise_span[self._rows.of_direction])) / grid.step, 1)
        offset_rad = 2 * np.pi * self._spread_hz * np.abs(time_s - time_s.mean()).max()
        superposed = SuperposedPilots(
            pilots, heard.astype(np.complex128), noise_var.astype(np.float64), time_s, noise_span
        )
        return superposed, np.full(len(pilots.group), offset_rad)
