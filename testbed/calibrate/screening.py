"""Two checks that need earlier rounds' captures: for a frozen capture, and for a packet that spoils one round."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from testbed.core.arrays import Mask, some
from testbed.core.capture import Capture
from testbed.core.run_config import FINGERPRINT_SAMPLES, Round, RunConfig
from testbed.core.schedule import Schedule
from testbed.diagnostics.capture_checks import LEAST_SHARE
from testbed.diagnostics.pilot_shapes import JUDGES, Heard, late_starts
from testbed.phy.rx_window import RxWindow

# A capture is compared with those of this many earlier rounds. This many samples at its start show its noise.
_COMPARED_ROUNDS, _NOISE_SAMPLES = 4, 32
# Interference that spoils more consecutive rounds than this is lasting, and is let through to be reported.
MOST_HELD_ROUNDS = 3
# A disturbance is made of pilots if under this share of it changes from one period of the burst to the next.
_LEAST_APERIODIC = 0.15


class FrozenCaptures:
    """Finds the channels that return an earlier round's samples. Noise never repeats, so one match is proof."""

    def __init__(self, schedule: Schedule) -> None:
        self._nobody = np.zeros(len(schedule.antenna_radio), dtype=bool)
        self._earlier = np.zeros((_COMPARED_ROUNDS, len(self._nobody), FINGERPRINT_SAMPLES), np.complex64)
        self._rounds, self._several_radios = 0, len(schedule.captures) > 1

    def add(self, round_: Round) -> Mask:
        """[antenna], whether its capture is frozen."""
        samples = round_.fingerprint
        same = np.logical_and.reduce(self._earlier == samples, axis=2)
        self._earlier[self._rounds % _COMPARED_ROUNDS] = samples
        self._rounds += 1
        if not some(same):
            return self._nobody
        # Separate radios do not all fall back to the same older round. A benchmark that plays rounds in a loop does.
        if self._several_radios and same.all(axis=1).any() and not same[(self._rounds - 2) % _COMPARED_ROUNDS].any():
            return self._nobody
        # A capture begins before the pilots. One with no noise there, as from a silent channel, may well repeat.
        steps = np.abs(np.diff(np.concatenate([one[:, :_NOISE_SAMPLES] for one in round_.captures])))
        return same.any(axis=0) & (np.median(steps, axis=1) > 1e-4 * np.abs(samples).max(axis=1)) & samples.any(axis=1)


class HeldOut(Exception):
    """Leaves the receiver before it has changed any state, in a round that a passing packet has spoiled."""


class PacketGate:
    """Decides whether a round that no longer fits the receiver's delay windows is held out.

    It is, if the pilots are as they were and another transmitter's signal has been added. Any sign of a change in the
    array itself lets the round through, because the last calibration may then be void.

    Attributes:
        spilled: `Received.spilled` of the last round. So much of the disturbance may be the radios' own phase noise.
    """

    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, schedule = run_config, run_config.schedule
        self._schedule, self._held, self._spoiled, self._open = schedule, 0, False, False
        self._frozen = np.zeros(len(schedule.antenna_radio), dtype=bool)
        self.spilled = 0.0
        # A fit's residual varies by chance, the more so in a narrow band.
        self._least_rise = 2 + 30 / np.sqrt(schedule.numerology.subcarriers)

    def begin_round(self, frozen: Mask) -> None:
        """`frozen` [antenna] marks the frozen captures. A round in which one has just frozen is let through."""
        self._held, self._spoiled = self._held * self._spoiled, False
        self._open, self._frozen = some(frozen) and some(frozen & ~self._frozen), frozen

    def check(self, lost: Sequence[RxWindow], captures: Sequence[Capture]) -> None:
        """Raises HeldOut if a packet explains why the receive windows `lost` no longer fit."""
        self._spoiled = not self._open and self._has_packet(lost, captures)
        if self._spoiled and self._held < MOST_HELD_ROUNDS:
            self._held += 1
            raise HeldOut

    def _has_packet(self, lost: Sequence[RxWindow], captures: Sequence[Capture]) -> bool:
        rise, power_before, power_now = 0.0, 0.0, 0.0
        hit: dict[int, list[RxWindow]] = {}
        numerology = self._schedule.numerology
        for before in lost:
            now = copy(before)
            now.windows = dict(before.windows)
            now.acquire(captures)
            if any(_has_left(before, now, comb) for comb in now.windows):
                return False
            usual = before.powers[:2].sum(axis=0)
            extra = now.powers[:2].sum(axis=0) - usual
            least = np.maximum(self._least_rise * usual, (LEAST_SHARE + self.spilled) * before.powers[2])
            if not (at := extra > least).any():
                continue
            # The samples also hold the noise outside the pilots' band.
            noise = before.powers[0, at].sum() * numerology.fft_size / numerology.subcarriers
            repeated = abs(Heard(self._run_config, before, captures).repetition(at))
            aperiodic = (1 - repeated) * now.powers[2, at].sum() - noise
            if aperiodic < _LEAST_APERIODIC * extra[at].sum():
                return False
            hit.setdefault(id(before.turn), []).append(before)
            rise += extra[at].sum()
            power_before, power_now = power_before + before.powers[2, at].sum(), power_now + now.powers[2, at].sum()
        # A packet adds its power to the pilots'. The margins allow for fading, and for the part that the fit absorbs.
        if not hit or not 0.5 * rise - 0.25 * power_before < power_now - power_before < 4 * rise + power_before:
            return False
        return self._schedule.simultaneous or not any(self._starts_late(one, captures) for one in hit.values())

    def _starts_late(self, rx_windows: list[RxWindow], captures: Sequence[Capture]) -> bool:
        """Whether a burst of the turn that `rx_windows` receive has lost so much of its start that its links suffer."""
        judges = [Heard(self._run_config, one, captures) for one in rx_windows[:JUDGES]]
        delay = round(np.median([window.peak for one in rx_windows for window in one.windows.values()]))
        return bool(late_starts(judges, delay)[1].any())


def _has_left(before: RxWindow, now: RxWindow, comb: int) -> bool:
    """Whether a clear pilot has moved out of the FFT window. A packet can move it only by whole spans, as an alias."""
    was, window, span = before.windows[comb], now.windows[comb], now.combs[comb].span_samples
    moved = abs((window.peak - was.peak + span / 2) % span - span / 2) > max(was.width, 2)
    return moved and window.detected and window.noise_ratio < 1 and now.is_outside(window)
