"""Calibrates from rounds in which users take part: selects the working antennas, fits, and gives the findings."""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.calibrate.added_errors import AddedErrors, added_errors
from testbed.calibrate.calibrator import Step
from testbed.calibrate.feedback import Exchange, Feedback
from testbed.calibrate.matrix_series import Fitted, Live, MatrixSeries
from testbed.calibrate.result import Result
from testbed.core.arrays import Real, decibels, mean_error_deg, names_where, power
from testbed.core.finding import Finding, FindingKind, Severity
from testbed.core.finding_kinds import (
    DEAD_RECEIVER,
    DEAD_TRANSMITTER,
    LOW_SNR,
    NOT_RECIPROCAL,
    SWAPPED_CABLES,
    UNHEARD,
)
from testbed.core.received import Received
from testbed.core.run_config import Round, RunConfig
from testbed.diagnostics import unverified
from testbed.diagnostics.capture_checks import OFFLINE, CaptureFaults, Fault
from testbed.diagnostics.fit_checks import inaccurate, reference_changed
from testbed.diagnostics.link_checks import GROSS, LEAKAGE
from testbed.phy.receiver import Receiver

UNDERDETERMINED = FindingKind(
    "underdetermined",
    ("warn", "fail"),
    "Move the users about while it runs, add users, or raise average_rounds.",
    "settling",
)

# A residual this large on the fit's own users means a bad first round, or an array that has changed. The fit restarts.
_HOPELESS = 0.5


class AssistedCalibrator:
    """The calibrator for schemes in which users measure the downlink."""

    def __init__(self, run_config: RunConfig) -> None:
        self.receiver = Receiver(run_config.schedule, run_config.settings, every_subcarrier=True)
        self._run_config, self._feedback = run_config, Feedback(run_config, self.receiver)
        self._antennas = run_config.schedule.antennas
        self._series: MatrixSeries | None = None

    def step(self, round_: Round, received: Received, faults: CaptureFaults, at_once: bool) -> Step | None:
        """Calibrate from one round. None while the users' echo is outstanding.

        With `at_once` it gives a failed result instead, to tell subscribers that their calibration is void.
        """
        antennas, reference = self._antennas, self._run_config.method.reference
        exchange = self._feedback.add(round_, Exchange.of(received, antennas))
        if exchange is None and not at_once:
            return None
        live, findings = self._examined(received, faults.faults)
        fitted, added = None, None
        if exchange is None or 2 * live.antennas.sum() <= antennas or live.users.sum() < 2:
            remedy = "The users' echoes are yet to come." if exchange is None else "Fix the other findings."
            evidence = "A calibration needs two users and over half the array, heard both ways."
            findings.append(UNHEARD(evidence, severity="fail", remedy=remedy))
        else:
            if self._series is None or not self._series.live.is_like(live):
                self._series = MatrixSeries(self._run_config, live, exchange)
            fitted = self._series.add(exchange)
            if not live.antennas[reference]:
                wanted, reference = reference, int(np.where(live.antennas, fitted.variance, np.inf).argmin())
                findings += reference_changed(wanted, reference, self._run_config.antenna)
            added = added_errors(received, self._run_config.method, reference, 1)
            findings += self._of_fit(fitted, live, reference, added)
        needs_timing = fitted is None or bool(fitted.residual[live.antennas].mean() > _HOPELESS)
        if needs_timing:
            self._series = None
        time_s = received.time_s if exchange is None else exchange.time_s
        anchor = self._run_config.schedule.antenna_radio[reference]
        phase_var = np.zeros(0) if fitted is None else fitted.phase_var + fitted.phase_var[anchor]
        if added is not None:
            phase_var = phase_var + added.of_radios[: len(phase_var)]
        return Step(
            self._result(fitted, live, reference, added, findings, time_s), phase_var, needs_timing=needs_timing
        )

    def _examined(self, received: Received, faults: Sequence[Fault]) -> tuple[Live, list[Finding]]:
        """The working antennas and users, and findings for the rest. Masks cover the array, then the users."""
        snr, limit_db = np.nan_to_num(received.matrix(received.snr)), self._run_config.method.limits.snr_db
        best_in, best_out = snr.max(axis=1), snr.max(axis=0)
        hears, heard = (
            own > np.maximum(10 ** (limit_db / 10), other / LEAKAGE)
            for own, other in ((best_in, best_out), (best_out, best_in))
        )
        spoiled = np.any([0 * hears, *(fault.antennas for fault in faults if fault.spoils)], axis=0)
        blamed = np.any([spoiled, *(fault.antennas for fault in faults if fault.kind is OFFLINE)], axis=0)
        names = self._run_config.antenna
        found = [fault.kind(fault.evidence, names_where(names, fault.antennas), "warn") for fault in faults]
        for kind, antennas, sign in (
            (DEAD_TRANSMITTER, hears & ~heard, "hear the others but are not heard"),
            (DEAD_RECEIVER, heard & ~hears, "are heard but hear nothing"),
            (LOW_SNR, ~(hears | heard), f"have no link that reaches {limit_db:g} dB"),
        ):
            if (antennas := antennas & ~blamed).any():
                found.append(kind(f"These antennas {sign}, and are left out.", names_where(names, antennas)))
        both, count = hears & heard & ~spoiled, self._antennas
        return Live((hears & ~spoiled)[:count], both[:count], both[count:]), found

    def _of_fit(self, fitted: Fitted, live: Live, reference: int, added: AddedErrors | None) -> Iterator[Finding]:
        method, names = self._run_config.method, self._run_config.antenna
        limit_db, limit_deg = method.limits.non_reciprocity_db, method.limits.phase_error_deg
        if (bad := fitted.excess > (limit := 10 ** (limit_db / 10))).any():
            severity: Severity = "fail" if fitted.excess.max() > GROSS else "warn"
            evidence = (
                f"For users held out of the fit, these antennas' downlink is off by up to "
                f"{decibels(fitted.excess.max()):.1f} dB beyond the noise; the limit is {limit_db:g} dB."
            )
            if fitted.coupling_m and fitted.residual[bad].max() < limit:
                evidence += " It fits the other users, so the matrix is not yet determined."
                yield UNDERDETERMINED(evidence, names_where(names, bad), severity)
            else:
                wider = UNDERDETERMINED.remedy if method.coupling_m is None else "Use coupling: auto."
                remedy = f"{wider} Otherwise: {NOT_RECIPROCAL.remedy}"
                yield NOT_RECIPROCAL(
                    f"{evidence} They may couple more widely.", names_where(names, bad), severity, remedy
                )
        # Half of a circular error's variance is in its phase.
        error_deg = np.minimum(mean_error_deg(_variance(fitted, reference, added) / 2), 90) * live.antennas
        remedy = f"Raise the gains, and use the ml estimator. {UNDERDETERMINED.remedy}"
        of_hardware = None if added is None or added.of_hardware is None else added.of_hardware[: self._antennas]
        yield from inaccurate(error_deg, limit_deg, names, remedy, of_hardware)
        if fitted.crossed.any():
            yield SWAPPED_CABLES(
                "The downlink of these antennas follows another's uplink more than their own. The matrix allows for "
                "that, but their coefficients alone mean nothing.",
                names_where(names, fitted.crossed),
                remedy="Check their receive cables.",
            )
        yield from unverified.of_users(fitted.likeness, live.antennas, names)

    def _result(
        self,
        fitted: Fitted | None,
        live: Live,
        reference: int,
        added: AddedErrors | None,
        findings: Sequence[Finding],
        time_s: float,
    ) -> Result:
        run_config, antennas = self._run_config, self._antennas
        schedule, own = run_config.schedule, np.arange(antennas)
        frequency_hz = schedule.numerology.frequency_hz
        coefficient, of_users = np.split(
            np.full((len(run_config.antenna), len(frequency_hz)), np.nan, np.complex64), [antennas]
        )
        std, matrix = np.abs(coefficient), None
        if fitted is not None:
            common = fitted.matrix[reference, reference]
            matrix = np.where(live.antennas[:, None, None], fitted.matrix / common, np.nan).astype(np.complex64)
            coefficient, of_users[live.users] = matrix[own, own], fitted.user_coefficient / common
            std = np.sqrt(power(matrix).sum(axis=1) * _variance(fitted, reference, added)[:, None]).astype(np.float32)
        return Result(
            coefficient=coefficient,
            std=std,
            reference=reference,
            findings=tuple(findings),
            rounds=fitted.rounds if fitted else 0,
            residual_db=decibels(fitted.residual[live.antennas].mean()) if fitted else None,
            held_out_db=decibels(fitted.held_out[live.antennas].mean()) if fitted else None,
            time_s=time_s,
            matrix=matrix if fitted and fitted.coupling_m else None,
            coupling_m=fitted.coupling_m if fitted else 0.0,
            user_coefficient=of_users,
        )


def _variance(fitted: Fitted, reference: int, added: AddedErrors | None) -> Real:
    """[antenna], the relative error variance of each row of the matrix, once it is divided by the reference's entry.

    It is v_i + v_ref. The reference's own row has v_ref with coupling, and 0 without, where it is exactly 1. The error
    bar is std_i^2 = variance_i * sum_j |matrix_ij|^2. An `added` phase error counts twice, as a circular one.
    """
    variance = fitted.variance + fitted.variance[reference]
    variance[reference] = fitted.variance[reference] * bool(fitted.coupling_m)
    return variance if added is None else variance + 2 * added.variance[: len(variance)]
