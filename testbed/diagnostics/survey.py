"""The checks of `testbed check`: what a few trial rounds show of the radios and their links."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from testbed.core.arrays import Mask, Real, divide, names_where, power
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.measured_links import MeasuredLinks
from testbed.core.round_fault import with_counts
from testbed.core.run_config import Round, RunConfig
from testbed.core.schedule import Schedule
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.diagnostics import unverified
from testbed.phy.receiver import Receiver

# With the default averaging, links this good give about a degree, and links this poor are barely found.
_GOOD_SNR_DB, _USABLE_SNR_DB = 10.0, -10.0
_LEAST_HEADROOM_DB = 3.0


@dataclass(frozen=True)
class Check:
    """The result of one check. It is `skip` if these radios cannot make it, or if an earlier failure prevented it."""

    name: str
    status: Literal["pass", "warn", "fail", "skip"]
    detail: str


def _fading(observed: Links | SuperposedPilots) -> float:
    """var(|h|^2) / mean(|h|^2)^2 across the band, averaged over the links with their powers as weights."""
    if not isinstance(observed, Links):
        return 1.0
    energy = power(observed.channel)
    return min(float(divide(divide(energy.var(axis=3), energy.mean(axis=3)).sum(), energy.mean(axis=3).sum())), 1)


@dataclass(frozen=True)
class Survey:
    """The levels and delays measured in the trial rounds.

    Attributes:
        snr_db, fit_gain_db, delay_s: [rx, tx], NaN where there is none.
        fading: As in `MeasuredLinks`.
        peak_dbfs, clipped: [antenna].
    """

    run_config: RunConfig
    snr_db: Real
    fit_gain_db: Real
    fading: float
    delay_s: Real
    peak_dbfs: Real
    clipped: Mask
    outside_window: bool

    @classmethod
    def of(cls, run_config: RunConfig, rounds: Sequence[Round]) -> "Survey | None":
        """Measure the full rounds among `rounds`. None if every one was discarded."""
        schedule = run_config.schedule
        receiver = Receiver(schedule, run_config.settings)
        whole = [round_ for round_ in rounds if not round_.faults and not schedule.is_tracking(round_.index)]
        received = [receiver.receive(one.captures, one.peaks, one.start_sample, one.index) for one in whole]
        if not received:
            return None
        last = received[-1]
        return cls(
            run_config,
            snr_db=10 * np.log10(np.maximum(np.mean([one.matrix(one.snr) for one in received], axis=0), 1e-4)),
            fit_gain_db=10 * np.log10(np.maximum(last.matrix(last.fit_gain), 1)),
            fading=_fading(last.observed),
            delay_s=last.matrix(last.delay_s),
            peak_dbfs=20 * np.log10(np.maximum(np.max([one.peak for one in received], axis=0), 1e-9)),
            clipped=np.max([one.clipped for one in received], axis=0),
            outside_window=bool(last.outside_window.any()),
        )

    def measured(self) -> MeasuredLinks:
        snr_db, fit_gain_db = (np.ma.masked_invalid(a.round(2)).tolist() for a in (self.snr_db, self.fit_gain_db))
        return MeasuredLinks(
            antenna=self.run_config.antenna, snr_db=snr_db, fit_gain_db=fit_gain_db, fading=self.fading
        )

    def among(self, links: Mask) -> "Survey":
        """A copy that keeps the SNRs of only the `links` [rx, tx]."""
        return replace(self, snr_db=np.where(links, self.snr_db, np.nan))

    def _names(self, antennas: Mask) -> str:
        return ", ".join(names_where(self.run_config.antenna, antennas))

    def _apart(self, least_snr_db: float) -> Mask:
        """[antenna], those not connected to the largest component by links with this SNR in both directions."""
        part = Graph.joining(np.minimum(self.snr_db, self.snr_db.T) >= least_snr_db).components()
        sizes = np.bincount(part)
        return (part != sizes.argmax()) | (sizes.max() == 1)

    def links(self) -> Check:
        if (apart := self._apart(_USABLE_SNR_DB)).any():
            best = np.nan_to_num(self.snr_db, nan=-np.inf)
            sides = {"Not heard": best.max(axis=0), "Hearing nothing": best.max(axis=1)}
            which = [
                f" {side}: {names}." for side, snr in sides.items() if (names := self._names(snr < _USABLE_SNR_DB))
            ]
            detail = f"No usable two-way link joins {self._names(apart)} to the rest.{''.join(which)}"
            return Check("link SNR", "fail", f"{detail} Check antennas and ports, or raise tx_gain_db.")
        if (apart := self._apart(_GOOD_SNR_DB)).any():
            detail = f"{self._names(apart)} reach the rest only below {_GOOD_SNR_DB:g} dB."
            return Check("link SNR", "warn", f"{detail} Try --find-gains, or move the antennas closer.")
        return Check("link SNR", "pass", f"median {np.nanmedian(self.snr_db):.0f} dB on the scheme's links")

    def redundancy(self, schedule: Schedule) -> Check:
        """Whether a run of `schedule` could tell a wrong calibration from a right one."""
        usable, run_config = self.snr_db >= _USABLE_SNR_DB, self.run_config
        if self._apart(_USABLE_SNR_DB).any():
            return Check("redundancy", "skip", "the links do not join the array")
        for finding in unverified.of_schedule(schedule, usable, run_config.method.reference, run_config.antenna):
            return Check("redundancy", "warn", f"A run will warn unverified. {finding.message}")
        return Check("redundancy", "pass", "other measurements check every link")

    def clipping(self) -> Check:
        remedy = "Lower rx_gain_db, or try --find-gains."
        if self.clipped.any():
            return Check("clipping", "fail", f"{self._names(self.clipped)} reached full scale. {remedy}")
        if (tight := self.peak_dbfs > -_LEAST_HEADROOM_DB).any():
            return Check("clipping", "warn", f"{self._names(tight)} came within 3 dB of full scale. {remedy}")
        return Check("clipping", "pass", f"peaks at {self.peak_dbfs.max():.0f} dBFS")

    def chain_delays_s(self) -> tuple[float, Real, Real]:
        """The latency common to all links, and each antenna's extra transmit and receive delay [antenna].

        They are the least-squares fit of delay[rx, tx] = latency + sending[tx] + receiving[rx], so they also absorb the
        time of flight. A radio whose clock is late sends late and receives early.
        """
        antennas = len(self.delay_s)
        rx, tx = np.nonzero(np.isfinite(self.delay_s) & (self.snr_db > _USABLE_SNR_DB))
        if not len(rx):
            return np.nan, np.full(antennas, np.nan), np.full(antennas, np.nan)
        latency_s = self.delay_s[rx, tx].mean()
        design = np.hstack([np.eye(antennas)[tx], np.eye(antennas)[rx]])
        split = np.linalg.lstsq(design, self.delay_s[rx, tx] - latency_s, rcond=None)[0]
        split[~design.any(axis=0)] = np.nan
        return float(latency_s), split[:antennas], split[antennas:]

    def delays(self, outside_window: bool) -> Check:
        latency_s, sending_s, receiving_s = self.chain_delays_s()
        if outside_window:
            detail = "Pilots arrive outside the receive window. Check the PPS, or raise guard_symbols."
            return Check("chain delays", "fail", detail)
        if np.isnan(latency_s):
            return Check("chain delays", "skip", "no pilot was heard")
        numerology = self.run_config.schedule.numerology
        prefix_s = numerology.prefix_samples / numerology.sample_rate_hz
        worst_s = np.fmax(np.abs(sending_s), np.abs(receiving_s))
        if (late := worst_s > prefix_s / 2).any():
            detail = (
                f"{self._names(late)} are up to {np.nanmax(worst_s) * 1e9:.0f} ns from the rest, over half a cyclic "
                "prefix. They calibrate, but data symbols will overlap. Match the PPS cables' lengths."
            )
            return Check("chain delays", "warn", detail)
        detail = f"latency {latency_s * 1e6:.2f} us; chains within {np.nanmax(worst_s) * 1e9:.0f} ns of it"
        return Check("chain delays", "pass", detail)


def streaming(rounds: Sequence[Round]) -> Check:
    faults = Counter(fault for round_ in rounds for fault in round_.faults)
    whole = sum(not round_.faults for round_ in rounds)
    if not faults:
        return Check("trial rounds", "pass", f"{whole} of {len(rounds)} whole")
    remedy = "Raise lead_s if late; lower the rate if samples were lost."
    detail = f"{whole} of {len(rounds)} whole: {with_counts(faults)}. {remedy}"
    return Check("trial rounds", "warn" if 2 * whole > len(rounds) else "fail", detail)
