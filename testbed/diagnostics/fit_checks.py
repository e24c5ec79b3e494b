"""The findings that follow from a fit: its residuals, its error bars and its missing antennas.

`docs/findings.md` gives the rules.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from testbed.core.arrays import Index, Mask, Real, decibels, every, largest, mean_error_deg, names_where, smallest, some
from testbed.core.finding import Finding, FindingKind, Severity, severity_over
from testbed.core.finding_kinds import DRIFT_UNKNOWN, INACCURATE, LOW_SNR, NOT_RECIPROCAL
from testbed.core.graph import Graph
from testbed.core.links import Links, Rotation
from testbed.core.received import Received
from testbed.core.run_config import Limits, RunConfig
from testbed.core.solution import Solution, Solved
from testbed.diagnostics import unverified
from testbed.diagnostics.capture_checks import FROZEN_CAPTURE, CaptureFaults, Fault
from testbed.diagnostics.link_checks import DISTURBED, GROSS, SPOILED_BY_ANOTHER, Evidence, causes, swapped_cables

REFERENCE_CHANGED = FindingKind("reference-changed", ("warn",), "Check that antenna, or choose another reference.")
ROTATION = FindingKind("rotation", ("warn",), "Sound the two directions of each link closer together.")
BOARD_LEAKAGE = FindingKind(
    "board-leakage",
    ("warn",),
    "Use a scheme that sounds only links between radios, or leave it as it is.",
    "fault",
)

# Under this SNR, a link cannot be distinguished from noise or from the leakage of other pilots.
_LEAST_SNR = 0.3
# Without a stated noise level, noise and non-reciprocity look alike, and only their sum can be judged.
_DOUBTFUL_RESIDUAL_DB = -10.0
_FAILING_RESIDUAL_DB = -3.0
# The mean of a few fading links is uncertain, so leakage is named only 2 dB over the limit.
_LEAKAGE_MARGIN = 1.6


def inaccurate(
    error_deg: Real, limit_deg: float, names: Sequence[str], remedy: str | None = None, hardware_var: Real | None = None
) -> Iterator[Finding]:
    """The finding `inaccurate`, if any expected phase error in `error_deg` [antenna] is over the limit.

    Noise averages over the band to about its expected size. The part `hardware_var` [antenna] is the same on every
    subcarrier and does not, so three of its standard deviations must fit under the limit too.
    """
    if some(bad := error_deg > limit_deg):
        evidence = f"The expected phase error is up to {error_deg.max():.1f} degrees; the limit is {limit_deg:g}."
        yield INACCURATE(evidence, names_where(names, bad), severity_over(limit_deg, error_deg.max()), remedy)
    elif hardware_var is not None:
        likely_deg = (error_deg + 3 * np.degrees(np.sqrt(hardware_var))) * (error_deg > 0)
        if some(bad := likely_deg > limit_deg):
            yield INACCURATE(
                f"The expected phase error is up to {error_deg.max():.1f} degrees. The radios' phase noise, settling, "
                f"compression and leakage can make it {likely_deg.max():.1f} in one round; the limit is {limit_deg:g}.",
                names_where(names, bad),
                "warn",
                "Check the frequency reference, lower tx_gain_db, or raise guard_symbols; `testbed check` shows which. "
                "Against leakage, sound more links between radios.",
            )


def reference_changed(wanted: int, used: int, names: Sequence[str]) -> Iterator[Finding]:
    """The finding `reference-changed`, if the antenna `used` as the reference is not the one `wanted`."""
    if used != wanted:
        evidence = f"The reference antenna is faulty or faint, so {names[used]} took its place."
        yield REFERENCE_CHANGED(evidence, [names[wanted]])


def round_findings(
    run_config: RunConfig, solved: Solved, received: Received, capture_faults: CaptureFaults
) -> list[Finding]:
    """All the findings of one round of an array that sounds itself."""
    names, method = run_config.antenna, run_config.method
    checks = FitChecks(solved.solution, solved.graph, names, method.limits, run_config.schedule.antenna_radio)
    findings = [
        *checks.of_round(received, solved.links, capture_faults),
        *checks.of_reference(method.reference),
    ]
    # A run measures the common rotation from the second round of its average on.
    if solved.links is not None and solved.rounds == 1 < method.average_rounds:
        findings += unverified.of_times(solved.solution, solved.links, names)
    return findings if solved.drift_known else [*findings, *checks.of_unknown_drift()]


class FitChecks:
    def __init__(
        self,
        solution: Solution,
        graph: Graph,
        names: Sequence[str],
        limits: Limits,
        radio: Index | Sequence[int] | None = None,
    ) -> None:
        """`radio` [antenna] is the index of each antenna's radio, if known."""
        self._radio = radio
        self._solution, self._graph, self._names, self._limits = solution, graph, names, limits
        self._calibrated = solution.measurements > 0
        self._too_few = bool(2 * np.count_nonzero(self._calibrated) <= len(names))

    def _of_fault(self, fault: Fault) -> Finding:
        """A fault fails if it is left out and at most half the array remains, or if links that it spoils were kept."""
        left_out = fault.antennas & ~self._calibrated
        kept = bool((fault.antennas & self._calibrated).any())
        fails = (self._too_few and left_out.any()) or (fault.spoils and kept)
        outcome = "" if kept else " They have no coefficient."
        return fault.kind(
            fault.evidence + outcome, names_where(self._names, fault.antennas), "fail" if fails else "warn"
        )

    def of_soundings(self, links: Links, rotation: Rotation) -> Iterator[Finding]:
        """The findings of a fit to soundings, which have no IQ samples to examine."""
        solution, nobody = self._solution, np.zeros(len(self._names), dtype=bool)

        def evidence() -> Evidence:
            least_snr = _LEAST_SNR + 5 / np.sqrt(links.rounds * links.h.shape[1])
            return Evidence(self._graph, solution.snr, least_snr, links, np.zeros_like(solution.heard), nobody, nobody)

        if not links.noise_known:
            yield from self._unexplained_residual()
        if (links.noise_known or solution.heard.any()) and not every(self._calibrated):
            yield from map(self._of_fault, causes(solution, evidence(), ~self._calibrated, self._names))
        of_rotation = list(self._of_rotation(rotation, links))
        yield from self._of_fit(evidence, nobody, links, ROTATION.remedy if of_rotation else None)
        yield from of_rotation
        if not rotation.measured:
            yield from unverified.of_times(solution, links, self._names)

    def of_round(self, received: Received, links: Links | None, capture_faults: CaptureFaults) -> Iterator[Finding]:
        """The findings of a fit to one round. `links` are those that were solved, if the scheme measures links."""
        graph, swamped, blamed = received.graph, capture_faults.swamped, np.zeros(len(self._names), dtype=bool)

        def evidence() -> Evidence:
            found = np.logical_or(*(np.isfinite(received.delay_s) & (received.snr * received.fit_gain > 1)))
            snr, overlapped = received.snr, np.zeros_like(blamed)
            for fault in capture_faults.faults:
                if fault.overlaps is not None:
                    overlapped |= fault.overlaps
                if fault.kind is FROZEN_CAPTURE:
                    # It still holds the pilots of an earlier round.
                    snr = snr * ~(fault.antennas[graph.first] | fault.antennas[graph.second])
            return Evidence(graph, snr, _LEAST_SNR, links, found & (links is not None), swamped, overlapped)

        for fault in capture_faults.faults:
            blamed |= fault.antennas
            yield self._of_fault(fault)
        if not every(self._calibrated) and (lost := ~(self._calibrated | blamed)).any():
            yield from map(self._of_fault, causes(self._solution, evidence(), lost, self._names))
        if smallest(received.snr) < (least := 10 ** (self._limits.snr_db / 10)):
            strong = np.minimum(*received.snr) >= least
            faint = self._calibrated & ~blamed & (graph.degree(strong) == 0)
            if some(spilled := faint & swamped) and some(spilled := spilled & ~evidence().weak()):
                yield DISTURBED(SPOILED_BY_ANOTHER, names_where(self._names, spilled))
            if some(faint := faint & ~spilled):
                yield LOW_SNR(
                    f"No link of these antennas reaches {self._limits.snr_db:g} dB both ways. Paths this faint can "
                    "be missed, and the error bars do not include that.",
                    names_where(self._names, faint),
                )
        yield from self._of_fit(evidence, blamed | swamped)

    def _of_fit(
        self,
        evidence: Callable[[], Evidence],
        explained: Mask,
        soundings: Links | None = None,
        remedy: str | None = None,
    ) -> Iterator[Finding]:
        """`remedy` replaces the usual one for a large error, if its cause is known."""
        solution = self._solution
        if not some(solution.heard):
            return
        yield from self._not_reciprocal(evidence, explained)
        yield from self._board_leakage(evidence, explained)
        unchecked, hardware_var = list(unverified.of_solution(solution, self._names, soundings)), solution.hardware_var
        if unchecked and hardware_var is not None:
            # `unverified` already warns that these antennas may have errors beyond their error bars.
            hardware_var = hardware_var * ~np.isin(self._names, [name for one in unchecked for name in one.antennas])
        yield from inaccurate(solution.phase_error_deg, self._limits.phase_error_deg, self._names, remedy, hardware_var)
        yield from unchecked

    def _board_leakage(self, evidence: Callable[[], Evidence], explained: Mask) -> Iterator[Finding]:
        solution, graph = self._solution, self._graph
        if solution.shed is None or self._radio is None:
            return
        radio, calibrated = np.asarray(self._radio), self._calibrated & ~explained
        inside, limit = radio[graph.first] == radio[graph.second], 10 ** (self._limits.non_reciprocity_db / 10)
        leaking = solution.shed & inside & calibrated[graph.first] & calibrated[graph.second]
        if not some(leaking := leaking & (solution.excess > limit)):
            return
        # Every board leaks a little, which shows on a link that is in a fade. So the mean link is the measure.
        snr = evidence().snr.mean(axis=0)
        usual = max(snr[inside].mean(), snr.mean())
        if some(leaking := leaking & (solution.excess * snr > _LEAKAGE_MARGIN * limit * usual)):
            listed = unverified.link_list(graph, leaking, self._names)
            yield BOARD_LEAKAGE(
                f"Between channels of one radio, the two directions of {listed} differ by up to "
                f"{decibels(solution.excess[leaking].max()):.1f} dB, while the links to other radios agree. The likely "
                "cause is leakage on the board, past the antennas. The fit and its error bars leave those links out.",
                names_where(self._names, graph.degree(leaking) > 0),
            )

    def _unexplained_residual(self) -> Iterator[Finding]:
        solution = self._solution
        residual = solution.fit_residual[solution.heard if solution.heard.any() else solution.fit_residual > 0]
        residual_db = decibels(np.median(residual)) if len(residual) else 0.0
        if residual_db > _DOUBTFUL_RESIDUAL_DB or not solution.heard.any():
            yield NOT_RECIPROCAL(
                f"The best coefficients leave a residual of {residual_db:.1f} dB: the links are noisy or not "
                "reciprocal, and noise_var would tell which.",
                self._names,
                "fail" if residual_db > _FAILING_RESIDUAL_DB or not solution.heard.any() else "warn",
            )

    def _not_reciprocal(self, evidence: Callable[[], Evidence], explained: Mask) -> Iterator[Finding]:
        solution, graph = self._solution, self._graph
        if largest(solution.excess) <= 10 ** (self._limits.non_reciprocity_db / 10):
            return
        # One bad antenna spoils one link of each neighbour, so the median points at it alone.
        excess_db = 10 * np.log10(np.maximum(graph.median(solution.excess, solution.heard), 1e-16))
        if not (bad := excess_db > self._limits.non_reciprocity_db).any():
            return
        limit_db = self._limits.non_reciprocity_db
        severity: Severity = "fail" if excess_db.max() > decibels(GROSS) else "warn"
        # An antenna is at fault itself only if it shows on its links to antennas that have no other fault.
        apart = solution.heard & ~(explained[graph.first] | explained[graph.second])
        own = bad & (graph.median(solution.excess, apart) > 10 ** (limit_db / 10))
        if severity == "fail" and (swapped := swapped_cables(evidence(), own, self._names)):
            yield swapped.kind(swapped.evidence, names_where(self._names, swapped.antennas), severity)
            bad, own = bad & ~swapped.antennas, np.zeros_like(own)
        if own.any():
            yield NOT_RECIPROCAL(
                "Held out of the fit, the two directions of these antennas' links differ by up to "
                f"{excess_db[own].max():.1f} dB beyond their noise; the limit is {limit_db:g} dB.",
                names_where(self._names, own),
                severity,
            )
        if (bad & ~own).any():
            yield DISTURBED(SPOILED_BY_ANOTHER, names_where(self._names, bad & ~own), severity)

    def of_reference(self, wanted: int) -> Iterator[Finding]:
        return reference_changed(wanted, self._solution.reference, self._names)

    def _of_rotation(self, rotation: Rotation, links: Links) -> Iterator[Finding]:
        """The finding `rotation`, if the common rotation is ambiguous or too uncertain.

        Its error gives a coefficient's phase the standard deviation 2 pi std_hz `phase_sensitivity_s`.
        """
        if not rotation.std_hz and rotation.rival_hz is None:
            return
        sensitivity_s = np.abs(links.phase_sensitivity_s(self._solution.reference)) * self._calibrated
        error_deg = mean_error_deg((2 * np.pi * rotation.std_hz * sensitivity_s) ** 2)
        # An alias matters only if sounding takes longer than the step between rounds. Otherwise the slowest is trusted.
        if rotation.rival_hz is not None and (bad := sensitivity_s > rotation.step_s).any():
            warning = f"or, fitting about as well, at {rotation.rival_hz:.4g} Hz, which gives other coefficients"
        elif (bad := error_deg > self._limits.phase_error_deg).any():
            warning = f"a figure whose uncertainty adds up to {error_deg.max():.0f} degrees to the coefficients"
        else:
            return
        yield ROTATION(
            f"All links rotate at {rotation.frequency_hz:.4g} Hz, {warning}, because the antennas sent so far apart "
            "in time.",
            names_where(self._names, bad),
        )

    def of_unknown_drift(self) -> Iterator[Finding]:
        yield DRIFT_UNKNOWN(
            "These pairs were sounded at different times, and the error bars do not yet include the radios' drift in "
            "between.",
            names_where(self._names, self._calibrated),
        )
