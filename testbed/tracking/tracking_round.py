"""A tracking round sounds one antenna of each radio, and rotates the last full calibration to the new phases."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Mask, Real, divide, mean_error_deg, names_where, some
from testbed.core.calibration import Calibration
from testbed.core.finding import severity_over
from testbed.core.finding_kinds import CHAIN_STEP
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.run_config import Round, RunConfig
from testbed.phy.receiver import Receiver
from testbed.tracking.continuity import step_deg
from testbed.tracking.receivers import Receivers
from testbed.tracking.tracker import TRACKING_LOST, Estimate

# A link still fits if this share of its signal adds coherently. That allows about 15 degrees, as an offset or as a
# spread across the band.
_LEAST_AGREEMENT = 0.965
_CLEAR_SNR = 10.0
# A full round has taken in a receiver's step if it moved that coefficient by this share, against the first antenna's.
_TAKEN_IN = 0.15


class RadioPhases(NamedTuple):
    """The change of each radio's phase.

    Attributes:
        phasor: [antenna], the change as a unit phasor.
        variance: [radio], the variance of its phase.
        broken: [link], the clear links that no change of the radios' phases explains.
    """

    phasor: Complex
    variance: Real
    broken: Mask


def radio_phases(links: Links, f: Complex, radios: RadioGraph, reference: int) -> RadioPhases:
    """How each radio's phase has changed since the coefficients `f` [antenna, subcarrier], 0 where unknown."""
    graph, radio = links.graph, radios.radio
    sums = LinkSums.from_links(links)
    sums = sums.only((sums.two_way_snr > 1) & f[graph.first].any(axis=1) & f[graph.second].any(axis=1))
    left = sums.cross * f[graph.first].conj() * f[graph.second]
    change = left.sum(axis=1)
    phasor = radios.phasors(change * np.abs(change))[radio]
    phasor = np.where(radio == radio[reference], 1, phasor / phasor[reference])
    agreement = divide((change * phasor[graph.first].conj() * phasor[graph.second]).real, np.abs(left).sum(axis=1))
    broken = (sums.two_way_snr > _CLEAR_SNR) & (agreement < _LEAST_AGREEMENT)
    return RadioPhases(phasor, radios.phase_variance(sums, reference), broken)


class TrackingRounds:
    def __init__(self, run_config: RunConfig) -> None:
        self._run_config, schedule = run_config, run_config.schedule.tracking()
        self.receiver = Receiver(schedule, run_config.settings)
        self._radios = RadioGraph(Graph.joining(schedule.two_way()), np.array(schedule.antenna_radio))
        self._receivers, radio = Receivers(schedule), self._radios.radio
        self._first = np.unique(radio, return_index=True)[1][radio]
        # The full calibration in use, each antenna's rotation from it, and the squares of the steps since.
        self._full: Calibration | None = None
        self._phasor: Complex = np.ones(len(radio), dtype=np.complex128)
        self._steps = np.zeros(len(radio))

    def process(self, round_: Round, full: Calibration) -> Estimate:
        """Rotate the calibration `full` to the phases of this round.

        A radio's phase variance v counts as a circular error with the same phase: std^2 = full.std^2 + 2 |f|^2 v.
        """
        received = self.receiver.receive(round_.captures, round_.peaks, round_.start_sample)
        links = received.links
        graph, radio = links.graph, self._radios.radio
        f = np.nan_to_num(full.coefficient[:, received.grid.nodes])
        phasor, variance, broken = radio_phases(links, f, self._radios, full.reference)
        if received.hardware_errors is not None:
            variance = variance + received.hardware_errors.of_radios(full.reference)
        broken = broken | received.outside_window.any(axis=0)
        restarted = [now != was["restarts"] for now, was in zip(round_.restarts, full.settings, strict=False)]
        error_deg = mean_error_deg(variance)
        error_deg[radio[graph.total(broken * 1.0, broken * 1.0) > 0]] = error_deg[np.flatnonzero(restarted)] = np.inf
        error_deg = np.where(np.isnan(full.coefficient[:, 0]), 0, error_deg[radio])
        findings = full.findings
        if (bad := error_deg > (limit_deg := self._run_config.method.limits.phase_error_deg)).any():
            evidence = (
                "A tracking round could not follow these radios: their first antennas are faint, restarted, or no "
                "longer fit the last full round."
            )
            severity = severity_over(limit_deg, error_deg.max())
            findings += (TRACKING_LOST(evidence, names_where(full.antenna, bad), severity),)
            self.receiver.forget_timing()
        steps = self._receiver_steps(round_, full, phasor, bad)
        if some(steps):
            evidence = (
                f"These antennas' receivers stepped in phase or delay, by up to {step_deg(steps):.0f} degrees since "
                "the last full round. Only the next full round can give their coefficients."
            )
            findings += (CHAIN_STEP(evidence, names_where(full.antenna, steps > 0), "fail"),)
        coefficient = full.coefficient * phasor[:, None].astype(np.complex64)
        std = np.sqrt(full.std**2 + np.abs(coefficient) ** 2 * (2 * variance[radio, None]).astype(np.float32))
        rotated = replace(full, coefficient=coefficient, std=std, findings=findings, time_s=received.time_s)
        return Estimate(rotated, variance, received=received, receiver_steps=steps)

    def _receiver_steps(self, round_: Round, full: Calibration, phasor: Complex, lost: Mask) -> Real:
        """[antenna], the square of the largest step in its receiver since `full`. `lost` radios were not followed."""
        radio, first = self._radios.radio, self._first
        if full is not self._full:
            before, self._full = self._full or full, full
            self._phasor, self._steps = np.ones_like(phasor), np.zeros(len(radio))
            some_subcarriers = np.s_[:, :: max(len(full.frequency_hz) // 16, 1)]
            with np.errstate(all="ignore"):  # An antenna with no coefficient has NaN.
                change = full.coefficient[some_subcarriers] / before.coefficient[some_subcarriers]
                is_same = np.abs(change / change[first] - 1).mean(axis=1) < _TAKEN_IN
            self._receivers.forget(~is_same | (before.settings != full.settings))
        steps = self._receivers.steps(round_.captures) * ~np.isnan(full.coefficient[:, 0])
        moved, self._phasor = phasor * self._phasor.conj(), phasor
        for index in np.unique(radio[steps > 0]) if some(steps) else ():
            members = np.flatnonzero(radio == index)
            # If all the others stepped against the first antenna, it may be that one that did. Its radio's phase then
            # moves against the other radios' too.
            if steps[members[1:]].all():
                moved_rad = np.median(np.abs(np.angle(moved[radio != index] * moved[members[0]].conj())))
                if len(members) > 2:
                    steps[members] = steps[members].max() * (members == members[0])
                elif lost[members[0]] or (3 * moved_rad) ** 2 > steps[members[1]]:
                    steps[members[0]] = steps[members[1]]
        self._steps = np.maximum(self._steps, steps)
        return self._steps
