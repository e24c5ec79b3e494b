"""The faults that show in a round's captures before anything is solved. `docs/findings.md` gives the rules."""

from dataclasses import dataclass, replace

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Mask, Real, decibels, divide, median, names_where, some
from testbed.core.finding import FindingKind
from testbed.core.finding_kinds import CLIPPING, TIMING, UNLOCKED_REFERENCE
from testbed.core.received import Received
from testbed.core.run_config import RunConfig

INTERFERENCE = FindingKind(
    "interference",
    ("warn", "fail"),
    "Look for another transmitter in the band, move the carrier, or raise tx_gain_db.",
    "fault",
)
FROZEN_CAPTURE = FindingKind(
    "frozen-capture",
    ("warn", "fail"),
    "Restart these radios, and check their driver and their link to the host.",
    "fault",
)
OFFLINE = FindingKind("offline", ("warn", "fail"), "Start the agent again.")

# Mixer images look like interference, but stay under this share of the received power.
LEAST_SHARE = 10**-2.5
# Where distant antennas reuse the same symbols, their pilots stay under this share.
_LEAST_SHARE_IN_REUSE = 0.1
# A receiver stands out when its noise is this many times that of comparable receivers.
_NOISIER = 10.0
# A carrier frequency offset (CFO) must exceed this many standard deviations of its estimate.
_DEVIATIONS = 5.0
# If no clear pilot is outside the window, a timing fault needs this share of some radio's links to be.
_MOSTLY = 0.4


@dataclass(frozen=True)
class Fault:
    """A diagnosis whose severity is not yet known, because that depends on the fit.

    Attributes:
        antennas: [antenna], those at fault.
        spoils: Whether it makes their links unusable. If they are kept in the fit even so, the calibration fails.
        disturbs: Whether every receiver that hears them may have an unexplained signal as a result.
        overlaps: [antenna], those whose own pilots it lands on, so that their links cannot be reciprocal.
    """

    kind: FindingKind
    antennas: Mask
    evidence: str
    spoils: bool = False
    disturbs: bool = False
    overlaps: Mask | None = None


class Deformed(Struct, frozen=True):
    """The faults of `pilot_checks`. The `first` can mimic a timing error or a CFO, and those can mimic the `last`."""

    first: list[Fault]
    last: list[Fault]


class CaptureFaults(Struct, frozen=True):
    """A round's faults.

    Attributes:
        swamped: [antenna], the receivers disturbed by a radio with a timing error or a CFO.
        left_out: [antenna], those whose links a fault spoils. None if there are none, or if they are half the array.
    """

    faults: list[Fault]
    swamped: Mask
    left_out: Mask | None


class CaptureChecks:
    def __init__(self, run_config: RunConfig) -> None:
        schedule, self._limits = run_config.schedule, run_config.method.limits
        self._radio, self._names = np.array(schedule.antenna_radio), [one.name for one in run_config.settings]
        kinds = [(one.driver, one.rx_gain_db) for one in run_config.settings]
        self._kinds = [np.array([kinds[radio] == kind for radio in self._radio]) for kind in set(kinds)]
        reuses = len({(turn.round_in_cycle, turn.symbol) for turn in schedule.turns}) < len(schedule.turns)
        self._least_share = _LEAST_SHARE_IN_REUSE if reuses else LEAST_SHARE
        self._fft_s, self._nobody = schedule.numerology.fft_s, np.zeros(len(self._radio), dtype=bool)
        # The last faults of the carriers and of interference, with what they were judged by.
        self._of_carriers: tuple[Real | None, Fault | None] = None, None
        self._of_powers: tuple[Real | None, Real | None, float, Fault | None] = None, None, 0.0, None

    def examine(self, received: Received, offline: Mask, frozen: Mask, deformed: Deformed) -> CaptureFaults:
        """Find the faults. Each antenna is blamed only for the first that applies, which also mimics the later ones.

        `offline` [antenna] marks those whose agent is not connected, and `frozen` those that repeat a capture.
        """
        # The receiver keeps each of these arrays until it measures that again, which is seldom.
        if received.offsets_hz is not self._of_carriers[0]:
            self._of_carriers = received.offsets_hz, self._unlocked(received)
        timing, unlocked = self._timing(received, deformed.first), self._of_carriers[1]
        found = [frozen_capture(frozen), *deformed.first, timing, unlocked, self._clipping(received), *deformed.last]
        swamped = self._nobody
        if sources := [one.antennas for one in (timing, *deformed.first, *deformed.last) if one and one.disturbs]:
            # Mistimed or deformed pilots overlap those of all the other radios.
            swamped = ~swamped
            of_any, graph = np.any(sources, axis=0), received.graph
            hears = graph.total(of_any[graph.second], of_any[graph.first]) > 0
            # Without a timing error, a receiver that does not listen to them is no measure for one that does.
            for among in (~of_any,) if timing else (hears & ~of_any, ~hears & ~of_any):
                found.append(self._louder_than_neighbours(received.powers, among, among | bool(timing)))
        else:
            found.append(self._interference_in(received))
            if unlocked:
                swamped = (unexplained := received.powers[:2].sum(axis=0)) > _NOISIER * self._quietest(unexplained, 0)
        faults: list[Fault] = []
        for fault in filter(None, found):
            faults += _beside(faults, fault)
        spoiled = np.any(masks, axis=0) if (masks := [one.antennas for one in faults if one.spoils]) else None
        if some(offline):
            evidence = "The agent of these antennas is not connected, and their earlier coefficients are void."
            faults.insert(0, Fault(OFFLINE, offline, evidence))
        return CaptureFaults(faults, swamped, None if spoiled is None or 2 * spoiled.sum() >= len(spoiled) else spoiled)

    def _quietest(self, powers: Real, share: float) -> Real:
        """[antenna], the quantile `share` of `powers` over the receivers with the same driver and gain."""
        return sum(
            (np.quantile(powers[kind], share, method="lower") * kind for kind in self._kinds), np.zeros(len(powers))
        )

    def _radios(self, radios: Mask) -> str:
        return ", ".join(names_where(self._names, radios))

    def _timing(self, received: Received, explained: list[Fault]) -> Fault | None:
        if not some(received.outside_window):
            return None
        graph, cut = received.graph, np.logical_or(*received.outside_window)
        for fault in explained:
            # The delay of a mirrored or shortened pilot means nothing.
            cut = cut & ~(fault.antennas[graph.first] | fault.antennas[graph.second])
        if not cut.any():
            return None
        between, clear = self._radio[graph.first] != self._radio[graph.second], received.snr.min(axis=0) > 1
        counted = between if (cut & between).any() else np.ones_like(between)

        def share_of(links: Mask) -> Real:
            """[radio], the fraction of its `links` that arrive outside the window."""
            return divide(*(np.bincount(self._radio, graph.total(one, one)) for one in (links & cut, links)))

        # Where there is no pilot, interference can be mistaken for one at any delay.
        if not (cut & clear).any() and share_of(counted).max() < _MOSTLY:
            return None
        share = share_of(counted & (cut | np.isfinite(received.delay_s).any(axis=0)))
        radios = share > 0.75 * share.max()
        delay_s = received.delay_s[received.outside_window & np.isfinite(received.delay_s)]
        when = f", up to {np.abs(delay_s).max() * 1e6:.0f} us from their time" if len(delay_s) else ""
        evidence = f"Pilots to or from {self._radios(radios)} arrive outside the receive window{when}."
        return Fault(TIMING, radios[self._radio], evidence, spoils=True, disturbs=True)

    def _unlocked(self, received: Received) -> Fault | None:
        if received.offsets_hz is None:
            return None
        offset_hz, std_hz = received.offsets_hz
        apart_hz = np.abs(offset_hz[:, None] - offset_hz)
        allowed_hz = np.maximum(self._limits.frequency_offset_hz, _DEVIATIONS * np.hypot(std_hz[:, None], std_hz))
        differ = (apart_hz > allowed_hz) & (known := std_hz > 0) & known[:, None]
        # The half of the radios whose CFOs are closest are taken as locked. If no two agree, all are named.
        half = max((int(known.sum()) - 1) // 2, 1)
        usual = int(np.sort(np.where(known & known[:, None], apart_hz, np.inf))[:, half].argmin())
        if not differ[usual].any():
            return None
        radios = differ[usual] if np.count_nonzero(known & ~differ[usual]) > 1 else known
        evidence = (
            f"The carrier of {self._radios(radios)} is up to {apart_hz[usual, radios].max():.0f} Hz from the others; "
            f"the limit is {self._limits.frequency_offset_hz:g} Hz."
        )
        antennas = radios[self._radio]
        # Their coefficients are right for the moment, but rotate too fast to use with the others.
        return Fault(UNLOCKED_REFERENCE, antennas, evidence, spoils=bool(2 * antennas.sum() < len(antennas)))

    def _clipping(self, received: Received) -> Fault | None:
        if not some(clipped := received.clipped):
            return None
        return Fault(CLIPPING, clipped, "These receivers reached full scale, which lowers their gain.")

    def _interference_in(self, received: Received) -> Fault | None:
        offsets, confirmed = received.pending_hz, received.offsets_hz
        offsets, (powers, last_offsets, spilled, fault) = offsets if confirmed is None else confirmed, self._of_powers
        if received.powers is not powers or offsets is not last_offsets or received.spilled != spilled:
            fault = self._interfered(received.powers, offsets if confirmed is None else confirmed[0], received.spilled)
            self._of_powers = received.powers, offsets, received.spilled, fault
        return fault

    def _interfered(self, powers: Real, offsets_hz: Real | None, spilled: float) -> Fault | None:
        noise, interference, heard = powers
        # A CFO of x subcarriers causes inter-carrier interference of (pi x)^2 / 3 of a pilot's power. Dividing by 2
        # instead allows for fading.
        spilled += 0 if offsets_hz is None else (np.pi * np.ptp(offsets_hz) * self._fft_s) ** 2 / 2
        # White interference at one antenna looks like noise, so it shows only in comparison with other receivers.
        usual = self._quietest(noise, 0.25)
        floor = np.where((noise > _NOISIER * usual) & (usual > 0), usual, noise)
        extra = interference + noise - floor
        if not (hit := (extra > floor) & (extra > (self._least_share + spilled) * heard)).any():
            return None
        return _interference(hit, divide(extra, floor))

    def _louder_than_neighbours(self, powers: Real, among: Mask, judged: Mask) -> Fault | None:
        """Interference that is strong enough to detect even while another radio's mistimed pilots disturb everyone."""
        unexplained = powers[:2].sum(axis=0)
        if not among.any():
            return None
        usual = self._quietest(np.where(among, unexplained, np.median(unexplained[among])), 0.7)
        hit = judged & (unexplained > _NOISIER * usual) & (unexplained > _LEAST_SHARE_IN_REUSE * powers[2])
        return _interference(hit, divide(unexplained, usual)) if hit.any() else None


def frozen_capture(frozen: Mask) -> Fault | None:
    if not some(frozen):
        return None
    return Fault(FROZEN_CAPTURE, frozen, "These receivers returned an earlier round's samples again.", spoils=True)


def _interference(hit: Mask, over_noise: Real) -> Fault:
    level_db = decibels(median(over_noise[hit]))
    return Fault(
        INTERFERENCE, hit, f"Besides the pilots, these receivers hear a signal {level_db:.0f} dB over their noise."
    )


def _beside(earlier: list[Fault], fault: Fault) -> list[Fault]:
    """`fault` without the antennas that an `earlier` fault already names; empty if none are left."""
    antennas = fault.antennas & ~np.any([one.antennas for one in earlier], axis=0) if earlier else fault.antennas
    return [replace(fault, antennas=antennas)] if antennas.any() else []
