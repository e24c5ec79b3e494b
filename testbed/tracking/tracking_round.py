"""A tracking round sounds one antenna of each radio, and rotates the last full calibration to the new phases."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Mask, Real, divide, mean_error_deg, names_where
from testbed.core.calibration import Calibration
from testbed.core.finding import FindingKind, severity_over
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.run_config import Round, RunConfig
from testbed.phy.receiver import Receiver
from testbed.tracking.tracker import Estimate

TRACKING_LOST = FindingKind(
    "tracking-lost", ("warn", "fail"), "Check the first antenna of each of these radios, or lower full_every."
)

# A link still fits if this share of its signal adds coherently. That allows about 15 degrees, as an offset or as a
# spread across the band.
_LEAST_AGREEMENT = 0.965
_CLEAR_SNR = 10.0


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
        self._receiver = Receiver(schedule, run_config.settings)
        self._radios = RadioGraph(Graph.joining(schedule.two_way()), np.array(schedule.antenna_radio))

    def process(self, round_: Round, full: Calibration) -> Estimate:
        """Rotate the calibration `full` to the phases of this round.

        A radio's phase variance v counts as a circular error with the same phase: std^2 = full.std^2 + 2 |f|^2 v.
        """
        received = self._receiver.receive(round_.captures, round_.peaks, round_.start_sample)
        links = received.links
        graph, radio = links.graph, self._radios.radio
        f = np.nan_to_num(full.coefficient[:, received.grid.nodes])
        phasor, variance, broken = radio_phases(links, f, self._radios, full.reference)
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
            self._receiver.forget_timing()
        coefficient = full.coefficient * phasor[:, None].astype(np.complex64)
        std = np.sqrt(full.std**2 + np.abs(coefficient) ** 2 * (2 * variance[radio, None]).astype(np.float32))
        rotated = replace(full, coefficient=coefficient, std=std, findings=findings, time_s=received.time_s)
        return Estimate(rotated, variance, received=received)
