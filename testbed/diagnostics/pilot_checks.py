"""Faults that deform the pilots themselves, and would otherwise look like interference. See `docs/findings.md`.

They are looked for only in the turns whose delay windows have just been searched, so a steady round costs nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Mask, Real, decibels, divide
from testbed.core.capture import Capture
from testbed.core.finding import FindingKind
from testbed.core.received import Received
from testbed.core.run_config import Round, RunConfig
from testbed.core.schedule import Turn
from testbed.diagnostics.capture_checks import LEAST_SHARE, Deformed, Fault
from testbed.diagnostics.pilot_shapes import BLOCKS, JUDGES, Heard, clipping, late_starts
from testbed.phy.receiver import Receiver
from testbed.phy.rx_window import RxWindow

SWAPPED_IQ = FindingKind(
    "swapped-iq", ("warn", "fail"), "Check the sample format and the I/Q order in their driver and FPGA image.", "fault"
)
TX_CLIPPING = FindingKind(
    "tx-clipping", ("warn", "fail"), "Lower their tx_gain_db, or any gain before their amplifier.", "fault"
)
LATE_TRANSMITTER = FindingKind(
    "late-transmitter",
    ("warn", "fail"),
    "Raise burst_lead_in_samples, so that their amplifier and switch are on before the pilot begins.",
    "fault",
)
LATE_MULTIPATH = FindingKind(
    "late-multipath",
    ("warn", "fail"),
    "Turn these antennas away from distant reflectors, check their cables for reflections, or use a longer prefix.",
    "fault",
)

# Swapped I and Q leave at least this share of a receive window's power unexplained.
_MIRRORED_SHARE = 0.02
# Distortion is reported over the first share of the pilot's power, and spoils the antenna's links over the second.
_CLIPS, _CLIPS_BADLY = 10**-3.0, 10**-2.0
# An amplifier also counts as clipping if compression has changed its coefficient by this share more than the others'.
_COMPRESSED = 0.15
# Inter-carrier interference resembles both an echo and distortion, from a CFO of this many subcarriers on.
_MOST_CFO = 0.015
# A listener shows no CFO if over this share of its power is interference.
_MOST_INTERFERENCE = 0.25
# Transmitters that settle in different times gave up to 0.03 in the simulator.
_LEAST_HIDDEN_ECHO, _FEWEST_LISTENERS = 0.04, 3


@dataclass
class _Measured:
    """What one turn showed. `searches` holds its windows' `powers`, which are new objects after each search.

    Attributes:
        matches: [end, 3, antenna], as receiver and as sender: the sums of `Heard.matches`, and their count of links.
        echoes: [4, antenna], the sums of `Heard.echoes`, the combs with an echo, and all the combs.
        hidden_echo: [antenna], `Heard.arriving_late`, less twice its median over the listeners; NaN for the others.
        distortion: [antenna], the power of its clipping over that of its pilot.
        late_samples: [antenna], how much of its burst's start is missing.
        cut: [antenna], whether that spoils its channel estimates.
        has_cfo: Whether its bursts show a CFO over `_MOST_CFO`, which the receiver may not have confirmed yet.
    """

    searches: list[Real]
    matches: Real
    echoes: Real
    hidden_echo: Real
    distortion: Real
    late_samples: Real
    cut: Mask
    has_cfo: bool = False


def _compressed(received: Received) -> list[Fault]:
    """Clipping that noise or another fault hides in the residual still shows in the receiver's third-order fit."""
    if received.hardware_errors is None or (size := np.abs(received.hardware_errors.compression)).max() <= _COMPRESSED:
        return []
    evidence = f"These antennas' amplifiers compress the pilots, which moves their coefficients by {size.max():.0%}."
    return [Fault(TX_CLIPPING, size > max(_COMPRESSED, size.max() / 2), evidence)]


class PilotChecks:
    """`found` holds for as long as `Received.powers` is the object `powers`. Call `examine` when it is not."""

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, self._schedule = run_config, run_config.schedule
        self._antennas = len(run_config.schedule.antenna_radio)
        self._measured: dict[int, _Measured] = {}
        self.powers: Real | None = None
        self.found = self._judged = Deformed([], [])

    def examine(self, round_: Round, received: Received, receiver: Receiver) -> None:
        schedule = self._schedule
        self.powers, place = received.powers, round_.index % schedule.cycle_rounds
        turns = {n: receiver.rx_windows_of(one) for n, one in enumerate(schedule.turns) if one.round_in_cycle == place}
        turns = {n: rx_windows for n, rx_windows in turns.items() if rx_windows}
        peaks: dict[int, list[float]] = {}
        for one in (one for rx_windows in turns.values() for one in rx_windows):
            peaks.setdefault(one.radio, []).extend(window.peak for window in one.windows.values() if window.detected)
        if not (delays := {radio: np.median(own) for radio, own in peaks.items() if own}):
            self._measured = {}
            self.found = self._judged = Deformed([], [])
            return
        delay = round(np.median(list(delays.values())))
        # A radio whose clock is off hears every pilot at the wrong time. Its own look late, and it is no judge.
        mistimed = {radio for radio, own in delays.items() if abs(own - delay) > schedule.numerology.fft_size / BLOCKS}
        for n, rx_windows in turns.items():
            searches = [one.powers for one in rx_windows]
            if n not in self._measured or list(map(id, searches)) != list(map(id, self._measured[n].searches)):
                self._measured[n] = self._measure(rx_windows, round_.captures, delay, mistimed, received.clipped)
        # One that is off by a symbol or more may hear no pilot at all.
        deaf = np.isin(schedule.antenna_radio, [radio for radio, own in peaks.items() if not own])
        for n in turns:
            self._measured[n].late_samples[deaf] = 0
        offsets_hz = received.offsets_hz
        self._judged = self._judge(offsets_hz is None or np.ptp(offsets_hz[0]) * schedule.numerology.fft_s < _MOST_CFO)
        self.found = Deformed(self._judged.first, [*self._judged.last, *_compressed(received)])

    def _measure(
        self, rx_windows: list[RxWindow], captures: Sequence[Capture], delay: int, mistimed: set[int], clipped: Mask
    ) -> _Measured:
        schedule, count, turn = self._schedule, self._antennas, rx_windows[0].turn
        shapes = ((2, 3, count), (4, count), count, count)
        matches, echoes, distortion, late_samples = (np.zeros(shape) for shape in shapes)
        cut, senders = np.zeros(count, dtype=bool), np.array([port.antenna for port in turn.ports])
        arriving_late, searches = np.full(count, np.nan), [one.powers for one in rx_windows]
        measured = _Measured(searches, matches, echoes, arriving_late.copy(), distortion, late_samples, cut)
        unexplained = [divide(one.powers[:2].sum(axis=0), one.powers[2]) for one in rx_windows]
        is_poor, judges = max(share.max() for share in unexplained) > _MIRRORED_SHARE, list[Heard]()
        for one, share in sorted(zip(rx_windows, unexplained, strict=True), key=lambda pair: pair[1].max()):
            heard = Heard(self._run_config, one, captures)
            # A link that is plainly not mirrored counts as a full match.
            both = heard.matches(delay) if is_poor else np.ones((2, len(share), len(senders))) * [[[1]], [[0]]]
            both = np.concatenate([both / (1 if is_poor else len(senders)), np.ones_like(both[:1])])
            # Mistimed pilots match nothing well, and what little they match may be a mirror image.
            matches[0][:, one.listeners] += both.sum(axis=2) * (one.radio not in mistimed)
            # Superposed pilots say nothing of any one sender.
            if schedule.simultaneous:
                continue
            np.add.at(matches[1].T, senders, both.sum(axis=1).T * (not mistimed))
            # An interfering tone repeats too, at its own frequency, and a CFO shows at the other listeners as well.
            is_clear = one.powers[1] <= _MOST_INTERFERENCE * one.powers[2]
            repeated = heard.repetition(is_clear) if is_clear.any() else 1
            measured.has_cfo |= bool(abs(repeated) > 0.8 and abs(np.angle(repeated)) > 2 * np.pi * _MOST_CFO)
            if one.radio in mistimed or clipped[one.listeners].any():
                continue
            arriving_late[one.listeners] = heard.arriving_late(delay)
            if share.max() > LEAST_SHARE:
                echo, energy = heard.echoes()
                sums = [echo, energy, echo > LEAST_SHARE * energy, energy > 0]
                echoes[:, one.listeners] = np.sum(sums, axis=1)
            else:
                echoes[1, one.listeners] = one.powers[2] * schedule.numerology.subcarriers / turn.combs
                echoes[3, one.listeners] = len(one.combs)
            if len(judges) < JUDGES and any(window.detected for window in one.windows.values()):
                judges.append(heard)
        if judges:
            self._measure_senders(judges, turn, delay, measured)
            late_samples[np.isin(schedule.antenna_radio, list(mistimed))] = 0
        # A sender that starts late or settles is missing at every listener, and so is a radio whose clock is off.
        starts_late = ((late_samples > 0) & (late_samples < schedule.numerology.fft_size)).any()
        if np.isfinite(arriving_late).sum() >= _FEWEST_LISTENERS and not (mistimed or starts_late):
            measured.hidden_echo = arriving_late - 2 * np.nanmedian(arriving_late)
        return measured

    def _measure_senders(self, judges: list[Heard], turn: Turn, delay: int, into: _Measured) -> None:
        numerology, senders = self._schedule.numerology, np.array([port.antenna for port in turn.ports])
        spectrum = np.concatenate([one.spectrum * one.weight for one in judges])
        h = np.concatenate([one.h * one.weight[..., None] for one in judges])
        share, level = clipping(numerology, turn, spectrum, h)
        # Any residual correlates a little with any template. Clipping explains much of it.
        clips = share > max(8 / numerology.subcarriers, 0.1 * share.max())
        if share[clips].sum() > 0.3:
            into.distortion[senders] = level * clips

        into.late_samples[senders], into.cut[senders] = late_starts(judges, delay)

    def _judge(self, small_cfo: bool) -> Deformed:
        numerology, turns = self._schedule.numerology, self._measured.values()
        found = Deformed([], [])
        direct, mirrored, links = np.sum([one.matches for one in turns], axis=0).swapaxes(0, 1)
        swapped = (mirrored > 2 * direct) & (mirrored - direct > 12 * np.sqrt(links) / numerology.subcarriers)
        # A pilot that is missing still matches the others' mirror images a little.
        swapped &= divide(mirrored, links) > np.median(divide(np.maximum(direct, mirrored), links)) / 4
        if swapped.any(axis=1).all():
            # Swapped receivers mirror all that they hear, also of a healthy sender. That one has direct links too.
            share = divide(direct, mirrored)
            swapped &= share < 2 * share[swapped].min() + 0.05
        if swapped.any():
            ends = " and ".join(end for end, at in zip(("receive", "send"), swapped, strict=True) if at.any())
            evidence = f"These antennas {ends} the pilots with a mirrored spectrum, as when I and Q are exchanged."
            found.first.append(
                Fault(SWAPPED_IQ, swapped.any(axis=0), evidence, spoils=True, disturbs=bool(swapped[1].any()))
            )

        late_samples, cut = np.max([one.late_samples for one in turns], axis=0), np.any([one.cut for one in turns], 0)
        for antennas, spoils in ((cut, True), (~cut, False)):
            if (antennas := antennas & (late_samples > 0)).any():
                late_us = late_samples[antennas].max() / numerology.sample_rate_hz * 1e6
                effect = "spoils their links" if spoils else "the FFT window still avoids"
                evidence = f"These antennas' bursts lack their first {late_us:.0f} us, which {effect}."
                found.first.append(Fault(LATE_TRANSMITTER, antennas, evidence, spoils, disturbs=spoils))
        if not small_cfo or any(one.has_cfo for one in turns):
            # What was found before the CFO began still holds, as far as anyone can tell.
            return Deformed(found.first, self._judged.last)

        distortion = np.max([one.distortion for one in turns], axis=0)
        for antennas, spoils in ((distortion > _CLIPS_BADLY, True), (distortion <= _CLIPS_BADLY, False)):
            if (antennas := antennas & (distortion > _CLIPS)).any():
                level_db = decibels(distortion[antennas].max())
                evidence = f"These antennas' pilots arrive clipped, with distortion at {level_db:.0f} dB."
                found.last.append(Fault(TX_CLIPPING, antennas, evidence, spoils, disturbs=True))

        # An antenna's echo is on all of its links, and so on only a few of any other antenna's.
        echo, energy, with_echo, combs = np.sum([one.echoes for one in turns], axis=0)
        level = divide(echo, energy) * (with_echo > 0.6 * combs)
        level *= not any(fault.spoils for fault in found.first)
        hidden = np.array([one.hidden_echo for one in turns])
        hidden = divide(np.nansum(hidden, axis=0), np.isfinite(hidden).sum(axis=0))
        level = np.maximum(level, hidden * (hidden > max(_LEAST_HIDDEN_ECHO, hidden.max() / 2)))
        if level.max() > LEAST_SHARE:
            evidence = (
                f"These antennas hear an echo of the pilots at {decibels(level.max()):.0f} dB, too long after the "
                "first path for the channel estimate to include it."
            )
            antennas, radio = level > max(level.max() / 4, LEAST_SHARE), np.array(self._schedule.antenna_radio)
            # The pilots of one radio share a comb, so an echo of one lands on the cyclic shift of another.
            shares_comb = np.isin(radio, radio[antennas]) & any(turn.shifts > 1 for turn in self._schedule.turns)
            found.last.append(Fault(LATE_MULTIPATH, antennas, evidence, disturbs=True, overlaps=shares_comb))
        return found
