"""Rounds with users to calibrations: who counts, the matrix, and the findings."""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.calibrate.calibrator import Step
from testbed.calibrate.feedback import Exchange, Feedback
from testbed.calibrate.matrix_series import Fitted, Live, MatrixSeries
from testbed.calibrate.result import Result
from testbed.core.arrays import Mask, Real, decibels, mean_error_deg, power
from testbed.core.finding import UNDERDETERMINED, Finding, Severity, severity_over
from testbed.core.run_config import Round, RunConfig
from testbed.diagnostics import unverified
from testbed.diagnostics.capture_checks import CaptureFaults, Fault
from testbed.diagnostics.link_checks import GROSS, LEAKAGE, NOT_RECIPROCAL
from testbed.phy.receiver import Received, Receiver

# A fit that leaves this much of its own users is built on a bad first round, or on an array that has changed.
_HOPELESS = 0.5
_MORE_VARIETY = "Move the users about while it runs, add users, or raise average_rounds."


class AssistedCalibrator:
    """For schemes in which users measure the downlink."""

    def __init__(self, run_config: RunConfig, receiver: Receiver) -> None:
        self._run_config, self._feedback = run_config, Feedback(run_config, receiver)
        self._antennas = run_config.schedule.antennas
        self._series: MatrixSeries | None = None

    def step(self, round_: Round, received: Received, faults: CaptureFaults, at_once: bool) -> Step | None:
        """None while it waits for an echo, unless subscribers must hear `at_once` that what they hold is void."""
        antennas, reference = self._antennas, self._run_config.method.reference
        exchange = self._feedback.add(round_, Exchange.of(received, antennas))
        if exchange is None and not at_once:
            return None
        live, findings = self._examined(received, faults.faults)
        fitted = None
        if exchange is None or 2 * live.antennas.sum() <= antennas or live.users.sum() < 2:
            cause = "The users' echoes are yet to come." if exchange is None else "Mend the other findings."
            message = f"It takes two users and over half the array, heard both ways. {cause}"
            findings.append(Finding("unheard", "fail", (), message))
        else:
            if self._series is None or not self._series.live.is_like(live):
                self._series = MatrixSeries(self._run_config, live, exchange)
            fitted = self._series.add(exchange)
            if not live.antennas[reference]:
                wanted, reference = reference, int(np.where(live.antennas, fitted.variance, np.inf).argmin())
                name = self._run_config.antenna[reference]
                message = f"The reference antenna is faulty or faint, so {name} took its place."
                findings.append(self._finding("reference-changed", "warn", np.arange(antennas) == wanted, message))
            findings += self._of_fit(fitted, live, reference)
        needs_timing = fitted is None or bool(fitted.residual[live.antennas].mean() > _HOPELESS)
        if needs_timing:
            self._series = None
        time_s = received.time_s if exchange is None else exchange.time_s
        anchor = self._run_config.schedule.antenna_radio[reference]
        phase_var = np.zeros(0) if fitted is None else fitted.phase_var + fitted.phase_var[anchor]
        return Step(self._result(fitted, live, reference, findings, time_s), phase_var, needs_timing=needs_timing)

    def _finding(self, code: str, severity: Severity, antennas: Mask, message: str) -> Finding:
        return Finding(code, severity, tuple(self._run_config.antenna[a] for a in np.flatnonzero(antennas)), message)

    def _examined(self, received: Received, faults: Sequence[Fault]) -> tuple[Live, list[Finding]]:
        """The masks below are over the array's antennas and then the users."""
        snr, limit_db = np.nan_to_num(received.matrix(received.snr)), self._run_config.method.limits.snr_db
        best_in, best_out = snr.max(axis=1), snr.max(axis=0)
        hears, heard = (
            own > np.maximum(10 ** (limit_db / 10), other / LEAKAGE)
            for own, other in ((best_in, best_out), (best_out, best_in))
        )
        spoiled = np.any([0 * hears, *(fault.antennas for fault in faults if fault.spoils)], axis=0)
        blamed = np.any([spoiled, *(fault.antennas for fault in faults if fault.code == "offline")], axis=0)
        found = [self._finding(fault.code, "warn", fault.antennas, fault.message) for fault in faults]
        for code, antennas, sign in (
            ("dead-transmitter", hears & ~heard, "hear the others but are not heard. Check their transmit cable"),
            ("dead-receiver", heard & ~hears, "are heard but hear nothing. Check their receive cable"),
            ("low-snr", ~(hears | heard), f"have no link that reaches {limit_db:g} dB. Check their antenna and cable"),
        ):
            if (antennas := antennas & ~blamed).any():
                found.append(self._finding(code, "warn", antennas, f"These {sign}, and the gains. They are left out."))
        both, count = hears & heard & ~spoiled, self._antennas
        return Live((hears & ~spoiled)[:count], both[:count], both[count:]), found

    def _of_fit(self, fitted: Fitted, live: Live, reference: int) -> Iterator[Finding]:
        method = self._run_config.method
        limit_db, limit_deg = method.limits.non_reciprocity_db, method.limits.phase_error_deg
        if (bad := fitted.excess > (limit := 10 ** (limit_db / 10))).any():
            severity: Severity = "fail" if fitted.excess.max() > GROSS else "warn"
            evidence = (
                f"For users held out of the fit, these antennas' downlink is off by up to "
                f"{decibels(fitted.excess.max()):.1f} dB beyond the noise; the limit is {limit_db:g} dB."
            )
            if fitted.coupling_m and fitted.residual[bad].max() < limit:
                message = f"{evidence} It fits the others, so the matrix is not yet fixed. {_MORE_VARIETY}"
                yield self._finding(UNDERDETERMINED, severity, bad, message)
            else:
                wider = _MORE_VARIETY if method.coupling_m is None else "Use coupling: auto."
                message = f"{evidence} They may couple more widely. {wider} Otherwise: {NOT_RECIPROCAL}"
                yield self._finding("not-reciprocal", severity, bad, message)
        error_deg = np.minimum(mean_error_deg(_variance(fitted, reference) / 2), 90) * live.antennas
        if (bad := error_deg > limit_deg).any():
            message = (
                f"The expected phase error is up to {error_deg.max():.1f} degrees; the limit is {limit_deg:g}. "
                f"Raise the gains, and use the ml estimator. {_MORE_VARIETY}"
            )
            yield self._finding("inaccurate", severity_over(limit_deg, error_deg.max()), bad, message)
        if fitted.crossed.any():
            message = (
                "The downlink of these antennas follows another's uplink more than their own. The matrix allows for "
                "that, but their coefficients alone mean nothing. Check their receive cables."
            )
            yield self._finding("swapped-cables", "warn", fitted.crossed, message)
        yield from unverified.of_users(fitted.likeness, live.antennas, self._run_config.antenna)

    def _result(
        self, fitted: Fitted | None, live: Live, reference: int, findings: Sequence[Finding], time_s: float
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
            std = np.sqrt(power(matrix).sum(axis=1) * _variance(fitted, reference)[:, None]).astype(np.float32)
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


def _variance(fitted: Fitted, reference: int) -> Real:
    """[antenna], against the reference. That antenna's row is exact only if it has nothing beside its 1."""
    variance = fitted.variance + fitted.variance[reference]
    variance[reference] = fitted.variance[reference] * bool(fitted.coupling_m)
    return variance
