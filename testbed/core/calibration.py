"""The result: each antenna's coefficient, its error, and how it is applied to an uplink.

`calibration_file` has the stored form, and `validity` the checks before use. The functions below the class give the
rest of the package what it needs of the private fields, without making them public.
"""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.arrays import Complex, Mask, Real, divide, mean_error_deg, power
from testbed.core.calibration_file import CONVENTION as CONVENTION
from testbed.core.calibration_file import FORMAT_VERSION, HISTORY, check_parts, file_arrays, read_parts
from testbed.core.calibration_file import Meta as Meta
from testbed.core.calibration_file import array_names as array_names
from testbed.core.delay import delays_ns
from testbed.core.errors import InputError, choices_hint
from testbed.core.files import PathLike
from testbed.core.finding import Finding, Status, verdict
from testbed.core.finding_kinds import RADIOS_CLOSED
from testbed.core.interpolation import on_frequencies
from testbed.core.npz import write_npz
from testbed.core.phase_history import PhaseHistory, uplink_phase
from testbed.core.phase_model import Tracking
from testbed.core.run_config import Limits
from testbed.core.run_end import RunEnd
from testbed.core.soundings import all_finite, as_names, as_numbers, as_shaped, one_number
from testbed.core.validity import (
    DEFAULT_MAX_AGE_S,
    changes,
    known_settings,
    offset_unresolved,
    own_failures,
    refuse_failure,
    staleness,
    thermal_variance,
    uplink_lost,
)
from testbed.core.wrong_kind import naming_wrong_kind


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Coefficients that convert uplink channels into downlink channels: downlink = uplink * coefficient.

    Attributes:
        coefficient: [antenna, subcarrier], each antenna's transmit response t over its receive response r, relative to
            the reference antenna's. NaN where it could not be estimated.
        std: [antenna, subcarrier], the root mean square of the coefficient's complex error.
        frequency_hz: [subcarrier] offsets from the carrier.
        antenna: The antennas' names.
        reference: The index of the antenna whose coefficient is 1.
        findings: The problems that were found. They decide `status`.
        rounds: How many rounds it was estimated from.
        residual_db: How far the calibrated links are from reciprocal; None if no link was usable.
        held_out_db: The residual of each link when it is held out of the fit; None if no link can be held out.
        radio: The name of each antenna's radio, if known.
        frequency_offset_hz: The frequency of the phase rotation common to all links, which was removed.
        time_s: The moment it describes, on the clock of the radios or the soundings.
        epoch_unix_s: The wall time at which the radios' clock read zero.
        settings: The settings that each radio reported. The calibration holds only at these.
        matrix: [antenna, antenna, subcarrier] if the antennas are mutually coupled; then downlink = matrix @ uplink.
            `coefficient` is its diagonal, and `std` the error of a whole row.
        coupling_m: The distance within which antennas couple; 0 if there is no matrix.
        user: The names of the users that took part, if any.
        user_coefficient: [user, subcarrier], each user's t / r, relative to the reference antenna's.
    """

    coefficient: Complex = field(repr=False)
    std: Real = field(repr=False)
    frequency_hz: Real = field(repr=False)
    antenna: tuple[str, ...]
    reference: int
    estimator: str
    findings: tuple[Finding, ...]
    rounds: int
    residual_db: float | None
    held_out_db: float | None = None
    radio: tuple[str, ...] | None = field(default=None, repr=False)
    smooth: str = "none"
    frequency_offset_hz: float = 0.0
    time_s: float | None = None
    epoch_unix_s: float | None = None
    carrier_hz: float | None = None
    settings: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    matrix: Complex | None = field(default=None, repr=False)
    coupling_m: float = 0.0
    user: tuple[str, ...] = ()
    user_coefficient: Complex | None = field(default=None, repr=False)
    _tracking: Tracking | None = field(default=None, repr=False)
    _history: PhaseHistory | None = field(default=None, repr=False)
    _run_end: RunEnd = field(default_factory=RunEnd, repr=False)

    @property
    def status(self) -> Status:
        """`pass`, `warn` or `fail`."""
        return verdict(self.findings)

    @property
    def delay_ns(self) -> Real:
        """[antenna], the delay of the transmit chain minus that of the receive chain, relative to the reference.

        NaN for an antenna with coefficients on fewer than two frequencies.
        """
        return delays_ns(self.coefficient, self.frequency_hz)

    def at(self, time_s: float, *, uplink_time_s: float | None = None) -> "Calibration":
        """The calibration for the moment of use, with each radio's phase filtered and predicted.

        Its `std` grows with the distance from `self.time_s` in either direction, because the oscillators' phases wander
        and the chains drift with temperature. It gets the finding `stale` once the expected error is over the limit,
        and fails beyond 600 s. It gets `radios-closed` if its run is known to have ended before that moment.

        Args:
            time_s: On the radios' clock. The present is `time.time() - epoch_unix_s`.
            uplink_time_s: When the uplink was measured, if not at `time_s`. The result then converts that uplink into
                the downlink at `time_s`.
        """
        moment = as_numbers("time_s", time_s)
        if moment.ndim or not np.isfinite(moment):
            raise InputError(f"time_s is {time_s!r}. Give one time in seconds, on the radios' clock.")
        if self._tracking is None and self.status == "fail":
            return self
        moved = self._predicted(float(moment), DEFAULT_MAX_AGE_S, uplink_time_s)
        return moved if self._run_end.includes(float(moment)) else outside_its_run(moved)

    def _predicted(self, time_s: float, max_age_s: float, uplink_time_s: float | None = None) -> "Calibration":
        """Rotate each coefficient f by its radio's predicted phase, and widen its error bar.

        The prediction's variance v replaces the variance m of the radio's measured phase, and the thermal variance d
        adds to it. A Gaussian phase error e has E|exp(j e) - 1|^2 = 2 (1 - exp(-var(e) / 2)), so

            std'^2 = max(std^2 - |f|^2 m, 0) + 2 |f|^2 (1 - exp(-(v + d) / 2))

        A phase that is completely unknown therefore adds an error of sqrt(2) |f|, and no more. With an uplink from
        another moment, the phase is the mean of those at the two times (`phase_history`).
        """
        tracking, since_s = self._tracked()
        phase_shift_rad, variance, measured_var = tracking.predicted(age_s := time_s - since_s)
        thermal = thermal_variance(age_s, len(self.antenna), self.reference)
        uplink_shift_rad, lost = phase_shift_rad, np.zeros(len(self.antenna), dtype=bool)
        if uplink_time_s is not None and (uplink_s := one_number("uplink_time_s", uplink_time_s)) != time_s:
            then = uplink_phase(tracking, since_s, self._history, uplink_s)
            uplink_shift_rad, variance, lost = then.shift_rad, then.half_sum_variance(variance), then.lost
            thermal = (thermal + thermal_variance(uplink_s - since_s, len(self.antenna), self.reference)) / 2
        size = power(self.coefficient)
        squared = np.maximum(self.std**2 - size * measured_var[:, None], 0)
        std = np.sqrt(squared - 2 * size * np.expm1(-(variance + thermal)[:, None] / 2)).astype(self.std.dtype)
        # The rest of the error is circular, so half of its variance is in the phase.
        variance = variance + np.mean(squared / size, axis=1) / 2
        findings = (*self.findings, *staleness(age_s, max_age_s, variance, thermal, tracking.limit_deg, self.antenna))
        findings = (*findings, *uplink_lost(lost, self.antenna))
        if age_s or uplink_time_s is not None:
            findings = (*findings, *offset_unresolved(tracking.may_be_aliased(), self.antenna))
        mean_shift_rad = (phase_shift_rad + uplink_shift_rad) / 2
        coefficient = self.coefficient * np.exp(1j * mean_shift_rad[:, None]).astype(self.coefficient.dtype)
        moved = replace(self, coefficient=coefficient, std=std, findings=findings, time_s=time_s, _tracking=None)
        if self.matrix is None:
            return moved
        # Entry (i, j) has antenna i's transmitter at the moment of use, and j's receiver at the time of the uplink.
        phasor = np.exp(0.5j * (phase_shift_rad[:, None] + uplink_shift_rad)).astype(self.matrix.dtype)
        return replace(moved, matrix=self.matrix * phasor[:, :, None])

    def period_s(self, phase_error_deg: float) -> float | None:
        """The longest period between rounds at which `at` keeps every radio's mean phase error within this limit.

        It follows from the drift that the run has learned so far, and is at most 60 s. None if no period is short
        enough.
        """
        wanted = as_numbers("phase_error_deg", phase_error_deg)
        if wanted.ndim or not 0 < wanted < np.inf:
            raise InputError(f"phase_error_deg is {phase_error_deg!r}. Give one positive number of degrees.")
        return self._tracked()[0].period_s(float(wanted))

    def _tracked(self) -> tuple[Tracking, float]:
        if self._tracking is None or self.time_s is None:
            raise InputError(
                "This calibration does not know how its radios drift. Use one that `testbed run` or `testbed replay` "
                "gave, that did not fail, and whose scheme is not pairs."
            )
        return self._tracking, self.time_s

    def apply(
        self,
        uplink: ArrayLike,
        frequency_hz: ArrayLike | None = None,
        *,
        time_s: float | None = None,
        uplink_time_s: float | None = None,
        settings: Mapping[str, ArrayLike] | None = None,
        max_age_s: float = DEFAULT_MAX_AGE_S,
        user: Sequence[str] | None = None,
        force: bool = False,
    ) -> Complex:
        """The downlink channels, each correct up to one complex factor per user and subcarrier.

        Raises TestbedError if the calibration failed, or if `time_s` or `settings` show that it no longer holds.

        Args:
            uplink: [antenna, user, subcarrier] or [antenna, subcarrier].
            frequency_hz: [subcarrier], the frequencies of `uplink`, if they differ from the calibration's. They must
                lie inside its band.
            time_s: The moment of use, on the radios' clock. If the drift is known, phases are predicted as in `at`.
            uplink_time_s: When `uplink` was measured, if not at `time_s`. The radios' drift between the two is then
                corrected too. With no `time_s`, the moment of use is the calibration's own.
            settings: The radios' present `carrier_hz`, `sample_rate_hz`, `tx_gain_db`, `rx_gain_db`, `restarts` or
                `epoch_unix_s`. Give any of them, each as one number, or one for each radio or antenna.
            max_age_s: The furthest that `time_s` may be from the calibration's own time.
            user: The name of each user of `uplink`, if they took part. Their own t / r is then removed too.
            force: Apply it even if it failed or no longer holds.

        Returns:
            An array of the same shape. An antenna that has no coefficient, or failed, gets 0, so a precoder leaves it
                silent.
        """
        channels = as_numbers("uplink", uplink, "iufc")
        checked = checked_for_use(self, time_s, settings or {}, max_age_s, uplink_time_s=uplink_time_s)
        antennas = len(self.antenna)
        subcarriers = len(self.frequency_hz) if frequency_hz is None else np.size(frequency_hz)
        if (
            channels.ndim not in (2, 3)
            or (channels.shape[0], channels.shape[-1]) != (antennas, subcarriers)
            or not channels.size
        ):
            raise InputError(
                f"uplink has shape {channels.shape}. "
                f"It must be [antenna, user, subcarrier], here ({antennas}, users, {subcarriers})."
            )
        on_own = self._interpolation(frequency_hz, subcarriers)
        coefficient = on_own(checked.coefficient)
        by_user = channels.reshape(antennas, -1, subcarriers)
        of_users = 1 if user is None else on_own(self._of_users(user, by_user.shape[1]))
        if not force:
            refuse_failure(checked.findings, "force=True")
        blamed = {name for finding in own_failures(self.findings) for name in finding.antennas}
        if 0 < 2 * len(blamed) < antennas:
            coefficient = np.where(np.isin(self.antenna, list(blamed))[:, None], np.nan, coefficient)
        downlink = by_user * coefficient[:, None]
        if checked.matrix is not None:
            coupled = np.nonzero((np.nan_to_num(checked.matrix) != 0).any(axis=2) & ~np.eye(antennas, dtype=bool))
            known = np.where(np.isfinite(by_user), by_user, 0)
            for row, column, entry in zip(*coupled, on_own(checked.matrix[coupled]), strict=True):
                downlink[row] += entry * known[column]
        return np.where(np.isnan(coefficient[:, None]), 0, downlink / of_users).reshape(channels.shape)

    def _interpolation(self, frequency_hz: ArrayLike | None, count: int) -> Callable[[Complex], Complex]:
        """A function that interpolates [row, subcarrier] from the calibration's frequencies to `frequency_hz`."""
        if frequency_hz is None or np.array_equal(frequency_hz, self.frequency_hz):
            return lambda rows: rows
        wanted_hz = all_finite("frequency_hz", as_shaped("frequency_hz", frequency_hz, (count,), "[subcarrier]"))
        return lambda rows: on_frequencies(rows, self.frequency_hz, wanted_hz)

    def _of_users(self, user: Sequence[str], count: int) -> Complex:
        names = as_names("user", user, count, "users")
        if self.user_coefficient is None:
            raise InputError("No users took part in this calibration, so it has no factors for them. Leave out user.")
        known = [name for name, own in zip(self.user, self.user_coefficient, strict=True) if np.isfinite(own).all()]
        for name in (name for name in names if name not in known):
            raise InputError(f"This calibration has no factor for user {name!r}. {choices_hint(name, known)}")
        return self.user_coefficient[list(map(self.user.index, names))]

    def save(self, path: PathLike) -> None:
        """Write a calibration `.npz`, replacing any file at `path`."""
        arrays = arrays_of(self)
        if self._history is not None and self._tracking is not None and any(self._tracking.phase_models):
            arrays[HISTORY] = self._history.until(self.time_s or 0.0)
        write_npz(Path(path), file_arrays(meta_of(self), self.antenna, arrays))


_META_FIELDS = tuple(name for name in Meta.__struct_fields__ if name in Calibration.__dataclass_fields__)


def outside_its_run(calibration: Calibration) -> Calibration:
    """The calibration with the finding `radios-closed`, unless it has that already. Its run must have ended."""
    if any(one.code == RADIOS_CLOSED.code for one in calibration.findings):
        return calibration
    return replace(calibration, findings=(*calibration.findings, calibration._run_end.finding(calibration.antenna)))


def settings_by_antenna(calibration: Calibration) -> dict[str, Real]:
    """Each setting that the calibration records, as [antenna]. An offline radio's `restarts` is NaN."""
    shared = {"carrier_hz": calibration.carrier_hz, "epoch_unix_s": calibration.epoch_unix_s}
    return known_settings(shared, calibration.settings, len(calibration.antenna))


def checked_for_use(
    calibration: Calibration,
    time_s: float | None,
    settings: Mapping[str, ArrayLike],
    max_age_s: float = DEFAULT_MAX_AGE_S,
    predict: bool = True,
    uplink_time_s: float | None = None,
) -> Calibration:
    """The calibration with a finding for each reason that it no longer holds.

    With `predict`, its phases are also predicted for `time_s`, if the drift is known and the settings and age allow it.
    """
    found = (
        [*changes(settings_by_antenna(calibration), settings, calibration.antenna, calibration.radio)]
        if settings
        else []
    )
    checked = calibration
    if uplink_time_s is not None and calibration.status != "fail":
        own_s = calibration._tracked()[1]
        time_s = own_s if time_s is None else time_s
    if time_s is not None and calibration.time_s is not None:
        time_s, max_age_s = one_number("time_s", time_s), one_number("max_age_s", max_age_s)
        age_s, tracking = time_s - calibration.time_s, calibration._tracking
        checked = calibration if calibration._run_end.includes(time_s) else outside_its_run(calibration)
        if predict and tracking is not None and not found and abs(age_s) <= max_age_s:
            return checked._predicted(time_s, max_age_s, uplink_time_s)
        thermal = thermal_variance(age_s, len(calibration.antenna), calibration.reference)
        limit_deg = Limits().phase_error_deg if tracking is None else tracking.limit_deg
        found += staleness(age_s, max_age_s, np.zeros_like(thermal), thermal, limit_deg, calibration.antenna)
    return replace(checked, findings=(*checked.findings, *found)) if found else checked


def arrays_of(calibration: Calibration) -> dict[str, NDArray[Any]]:
    return {name: np.asarray(getattr(calibration, name)) for name in array_names(calibration)}


def thinned(calibration: Calibration, about: int) -> Calibration:
    """A copy with about `about` subcarriers and no matrix, users or tracking, for plotting."""
    some = np.s_[..., :: max(len(calibration.frequency_hz) // about, 1)]
    arrays = {name: getattr(calibration, name)[some].copy() for name in ("coefficient", "std", "frequency_hz")}
    return replace(calibration, **arrays, _tracking=None, matrix=None, coupling_m=0.0, user=(), user_coefficient=None)


def with_tracking(calibration: Calibration, findings: tuple[Finding, ...], tracking: Tracking) -> Calibration:
    """A copy with these findings and this tracking. It runs in every round, and `replace` takes ten times as long."""
    followed = object.__new__(type(calibration))
    vars(followed).update(vars(calibration), findings=findings, _tracking=tracking)
    return followed


def added_to(history: PhaseHistory, calibration: Calibration) -> Calibration:
    """Add a new calibration's phases to its run's history, and give it that history. Returns the same calibration."""
    if calibration._tracking is not None and calibration.time_s is not None:
        history.add(calibration.time_s, calibration._tracking)
        vars(calibration)["_history"] = history
    return calibration


def meta_of(calibration: Calibration) -> Meta:
    fields = {name: getattr(calibration, name) for name in _META_FIELDS}
    # msgspec cannot encode numpy scalars.
    fields |= {name: value.item() for name, value in fields.items() if isinstance(value, np.generic)}
    version = FORMAT_VERSION if calibration.user or calibration.coupling_m else 1
    fields |= {"tracking": calibration._tracking, "closed_s": calibration._run_end.closed_s}
    return Meta(format_version=version, convention=CONVENTION, verdict=calibration.status, **fields)


def from_parts(meta: Meta, antenna: tuple[str, ...], arrays: Mapping[str, Any]) -> Calibration:
    """The calibration that a bus message holds. Raises ValueError if its parts contradict each other."""
    check_parts(meta, len(antenna), arrays)
    return _assembled(meta, antenna, arrays)


def _assembled(meta: Meta, antenna: tuple[str, ...], arrays: Mapping[str, Any]) -> Calibration:
    fields = {name: getattr(meta, name) for name in _META_FIELDS}
    fields |= {name: array for name, array in arrays.items() if name != HISTORY}
    history = PhaseHistory(arrays[HISTORY]) if HISTORY in arrays else None
    return Calibration(
        antenna=antenna, _tracking=meta.tracking, _history=history, _run_end=RunEnd(meta.closed_s), **fields
    )


def has_coefficient(calibration: Calibration) -> Mask:
    """[antenna], those that have a coefficient on every subcarrier."""
    # numpy tests real numbers several times as fast as complex ones.
    coefficient = np.ascontiguousarray(calibration.coefficient)
    return np.asarray(np.isfinite(coefficient.view(coefficient.real.dtype)).all(axis=1))


def expected_error_deg(calibration: Calibration) -> Real:
    """[antenna], the mean phase error that the error bars imply, or NaN for an antenna that has none.

    Half of a circular error's variance is in its phase. A phase that is completely unknown is 90 degrees off.
    """
    relative_std = calibration.std / abs(calibration.coefficient)
    known = np.isfinite(relative_std)
    mean_std = divide(np.where(known, relative_std, 0).sum(axis=1), count := known.sum(axis=1))
    return np.where(count > 0, np.minimum(mean_std * mean_error_deg(0.5), 90), np.nan)


def tracking_of(calibration: Calibration) -> Tracking | None:
    """The model of each radio's phase that `at` predicts from, if its run has learned one."""
    return calibration._tracking


def run_end_of(calibration: Calibration) -> RunEnd:
    return calibration._run_end


def with_run_end(calibration: Calibration, run_end: RunEnd) -> Calibration:
    return replace(calibration, _run_end=run_end)


def as_npz(calibration: Calibration) -> bytes:
    """What `save` would write, without the phase history."""
    np.savez(file := io.BytesIO(), **file_arrays(meta_of(calibration), calibration.antenna, arrays_of(calibration)))
    return file.getvalue()


def from_npz(content: bytes, path: Path) -> Calibration:
    """The inverse of `as_npz`. An error names `path`, which `content` was read from."""
    return _assembled(*read_parts(path, content))


def load_calibration(path: PathLike) -> Calibration:
    """Read a file written by `Calibration.save` or by a `testbed` command."""
    with naming_wrong_kind(Path(path), "calibration"):
        return _assembled(*read_parts(Path(path)))
