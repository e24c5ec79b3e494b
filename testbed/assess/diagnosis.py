"""Findings: the reasons not to trust a calibration. `docs/findings.md` lists them."""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.assess.solution import Solution
from testbed.estimators.rotation import Rotation
from testbed.model.arrays import Mask, Real, decibels, divide, mean_error_deg
from testbed.model.finding import Finding, Severity, severity_over
from testbed.model.graph import Graph
from testbed.model.session import Limits
from testbed.phy.receiver import Received

_FAILING_EXCESS_DB = -6.0
# Without a stated noise level, noise and non-reciprocity look alike, and only their sum can be judged.
_DOUBTFUL_RESIDUAL_DB = -10.0
_FAILING_RESIDUAL_DB = -3.0
_FAINT_DB = -3.0

_NOT_RECIPROCAL = (
    "Check that the radios share a frequency reference, that nothing retunes or moves between the two "
    "directions, and that each antenna's transmitter and receiver are on the same port."
)


def phase_error_deg(relative_std: Real) -> Real:
    """[antenna], the mean absolute phase error to expect from `relative_std` [antenna, subcarrier].

    Half of a circular error's variance is in its phase. 0 where unknown.
    """
    if np.isnan(mean_std := relative_std.sum(axis=1) / relative_std.shape[1]).any():
        known = np.isfinite(relative_std)
        mean_std = divide(np.where(known, relative_std, 0).sum(axis=1), known.sum(axis=1))
    return np.minimum(mean_error_deg(mean_std**2 / 2), 90)


class Diagnosis:
    def __init__(
        self, solution: Solution, graph: Graph, names: Sequence[str], limits: Limits, offline: Mask | None = None
    ) -> None:
        self._solution, self._graph, self._names, self._limits = solution, graph, names, limits
        self._calibrated = solution.measurements > 0
        self._offline = np.zeros_like(self._calibrated) if offline is None else offline

    def _finding(self, code: str, fails: bool, antennas: Mask, message: str) -> Finding:
        severity: Severity = "fail" if fails else "warn"
        return Finding(code, severity, tuple(self._names[a] for a in np.flatnonzero(antennas).tolist()), message)

    def of_fit(self, noise_known: bool) -> Iterator[Finding]:
        solution = self._solution
        if not noise_known:
            yield from self._unexplained_residual()
        if noise_known or solution.heard.any():
            yield from self._unheard()
        if not solution.heard.any():
            return
        yield from self._not_reciprocal()
        yield from self._inaccurate()
        unchecked = (solution.measurements < 1.5) | np.isnan(solution.relative_std[solution.reference]).all()
        if (lone := self._calibrated & unchecked).any():
            yield self._finding(
                "unverified",
                False,
                lone,
                "These antennas rest on so few measurements that they would fit whether right or not. "
                "Measure more links, or more rounds of a changing channel. With simultaneous pilots, add groups.",
            )

    def _unheard(self) -> Iterator[Finding]:
        if self._calibrated.all():
            return
        lost = ~self._calibrated
        too_many = bool(2 * lost.sum() >= len(lost))
        if self._offline.any():
            yield self._finding(
                "offline",
                too_many,
                self._offline,
                "The agent of these antennas is away, and their earlier coefficients are void. Start it again.",
            )
        if (unheard := lost & ~self._offline).any():
            yield self._finding(
                "unheard",
                too_many,
                unheard,
                f"{unheard.sum()} of {len(lost)} antennas have no link to the rest that is above the noise in "
                "both directions, so they have no coefficient. Check their cables, or raise the gains.",
            )

    def _unexplained_residual(self) -> Iterator[Finding]:
        solution = self._solution
        residual = solution.fit_residual[solution.heard if solution.heard.any() else solution.fit_residual > 0]
        residual_db = decibels(np.median(residual)) if len(residual) else 0.0
        if residual_db > _DOUBTFUL_RESIDUAL_DB or not solution.heard.any():
            yield self._finding(
                "not-reciprocal",
                residual_db > _FAILING_RESIDUAL_DB or not solution.heard.any(),
                np.ones_like(self._calibrated),
                f"The best coefficients leave a residual of {residual_db:.1f} dB: the links are noisy or not "
                f"reciprocal, and noise_var would tell which. {_NOT_RECIPROCAL}",
            )

    def _not_reciprocal(self) -> Iterator[Finding]:
        solution, graph = self._solution, self._graph
        if solution.excess.max() <= 10 ** (self._limits.non_reciprocity_db / 10):
            return
        # One bad antenna spoils one link of each neighbour, so the median points at it alone.
        excess_db = 10 * np.log10(np.maximum(graph.median(solution.excess, solution.heard), 1e-16))
        if (bad := excess_db > self._limits.non_reciprocity_db).any():
            yield self._finding(
                "not-reciprocal",
                bool(excess_db.max() > _FAILING_EXCESS_DB),
                bad,
                f"The two directions of these antennas' links differ by up to {excess_db.max():.1f} dB beyond "
                f"their noise; the limit is {self._limits.non_reciprocity_db:g} dB. {_NOT_RECIPROCAL}",
            )

    def _inaccurate(self) -> Iterator[Finding]:
        error_deg, limit_deg = phase_error_deg(self._solution.relative_std), self._limits.phase_error_deg
        if (bad := error_deg > limit_deg).any():
            yield self._finding(
                "inaccurate",
                severity_over(limit_deg, error_deg.max()) == "fail",
                bad,
                f"The expected phase error is up to {error_deg.max():.1f} degrees; the limit is {limit_deg:g}. "
                "Raise the transmit gain, average more rounds, or use the ml estimator with smooth: auto.",
            )

    def of_reference(self, wanted: int) -> Iterator[Finding]:
        if (used := self._solution.reference) != wanted:
            yield self._finding(
                "reference-changed",
                False,
                np.arange(len(self._names)) == wanted,
                f"The reference antenna could not be calibrated, so {self._names[used]} took its place.",
            )

    def of_rotation(self, rotation: Rotation, sensitivity_s: Real) -> Iterator[Finding]:
        sensitivity_s = np.abs(sensitivity_s) * self._calibrated
        error_deg = mean_error_deg((2 * np.pi * rotation.std_hz * sensitivity_s) ** 2)
        # When a round is quicker than the step between rounds, the slowest alias is the one to believe.
        if rotation.rival_hz is not None and (bad := sensitivity_s > rotation.step_s).any():
            doubt = f"or, fitting about as well, at {rotation.rival_hz:.4g} Hz, which gives other coefficients"
        elif (bad := error_deg > self._limits.phase_error_deg).any():
            doubt = f"a figure whose uncertainty adds up to {error_deg.max():.0f} degrees to the coefficients"
        else:
            return
        yield self._finding(
            "rotation",
            False,
            bad,
            f"All links turn at {rotation.frequency_hz:.4g} Hz, {doubt}, because the antennas sent so far apart "
            "in time. Sound the two directions of each link closer together.",
        )

    def of_captures(self, received: Received) -> Iterator[Finding]:
        graph, clipped, outside_window = received.graph, received.clipped, np.logical_or(*received.outside_window)
        strong = np.minimum(*received.snr) >= 10 ** (_FAINT_DB / 10)
        if (faint := self._calibrated & (graph.total(strong, strong) == 0)).any():
            yield self._finding(
                "low-snr",
                False,
                faint,
                f"No link of these antennas reaches {_FAINT_DB:g} dB both ways. Paths this faint can be missed, "
                "and the error bars do not hold that. Raise the transmit gain.",
            )
        if clipped.any():
            yield self._finding(
                "clipping",
                False,
                clipped,
                "These receivers reached full scale. Lower rx_gain_db or tx_gain_db.",
            )
        if outside_window.any():
            cut = graph.total(outside_window, outside_window)
            yield self._finding(
                "timing",
                True,
                cut > cut.max() / 2,
                "Pilots of these antennas arrive outside the receive window. Check that the radios share a "
                "time source, or raise guard_symbols or the length of a symbol.",
            )

    def of_unknown_drift(self) -> Iterator[Finding]:
        yield self._finding(
            "drift-unknown",
            False,
            self._calibrated,
            "These pairs were sounded at different times, and the error bars do not yet hold the radios' drift in "
            "between. Run until the pairs have come round again.",
        )
