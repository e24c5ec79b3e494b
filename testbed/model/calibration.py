"""The result: each antenna's coefficient, how good it is, and its file."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from testbed.model.arrays import Complex, Real, mean_error_deg, power
from testbed.model.delay import strongest_delay_s
from testbed.model.errors import InputError, TestbedError
from testbed.model.files import PathLike, read_npz, write_npz
from testbed.model.finding import Finding, Status, severity_over, verdict
from testbed.model.soundings import as_numbers
from testbed.model.tracking import Tracking

FORMAT_VERSION = 1
CONVENTION = "t/r"


class Meta(msgspec.Struct, frozen=True, kw_only=True):
    """All of a calibration but its arrays, as it stands in files and on the bus."""

    format_version: int
    convention: str
    reference: int
    estimator: str
    verdict: Status
    findings: tuple[Finding, ...]
    rounds: int
    residual_db: float | None
    frequency_offset_hz: float
    time_s: float | None
    epoch_unix_s: float | None
    carrier_hz: float | None
    settings: tuple[dict[str, Any], ...]
    smooth: str = "none"
    tracking: Tracking | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Coefficients that turn uplink channels into downlink channels: downlink = uplink * coefficient.

    Attributes:
        coefficient: [antenna, subcarrier], t / r over that of the reference antenna. NaN where it
            could not be found.
        std: The same shape, the root mean square of its complex error.
        frequency_hz: [subcarrier] offsets from the carrier.
        antenna: The antennas' names.
        reference: The index of the antenna whose coefficient is 1.
        findings: What went wrong. They decide `status`.
        rounds: How many rounds went into it.
        residual_db: How far the calibrated links are from reciprocal; None if no link was usable.
        frequency_offset_hz: The rotation common to all links that was removed.
        time_s: The moment it describes, on the clock of the radios or the soundings.
        epoch_unix_s: The wall time at which the radios' clock read zero.
        settings: What each radio reported. It holds for these alone.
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
    smooth: str = "none"
    frequency_offset_hz: float = 0.0
    time_s: float | None = None
    epoch_unix_s: float | None = None
    carrier_hz: float | None = None
    settings: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    _tracking: Tracking | None = field(default=None, repr=False)

    @property
    def status(self) -> Status:
        """`pass`, `warn` or `fail`."""
        return verdict(self.findings)

    @property
    def delay_ns(self) -> Real:
        """[antenna], how much longer its transmit chain is than its receive chain, against the reference.

        NaN for an antenna with coefficients on fewer than two frequencies.
        """
        delays_s = [
            strongest_delay_s(row[known] / np.abs(row[known]), self.frequency_hz[known]) if known.sum() > 1 else np.nan
            for row, known in zip(self.coefficient, np.isfinite(self.coefficient), strict=True)
        ]
        return 1e9 * np.array(delays_s)

    def at(self, time_s: float) -> "Calibration":
        """The calibration for the moment of use, with each radio's phase filtered and predicted.

        Its `std` grows with the distance from `self.time_s`, and it gains the finding `stale` once that is too much.

        Args:
            time_s: On the radios' clock. The present is `time.time() - epoch_unix_s`.
        """
        moment = as_numbers("time_s", time_s)
        if moment.ndim or not np.isfinite(moment):
            raise InputError(f"time_s is {time_s!r}. Give one time in seconds, on the radios' clock.")
        if self._tracking is None and self.status == "fail":
            return self
        tracking, since_s = self._tracked()
        turn_rad, variance, measured_var = tracking.predicted(float(moment) - since_s)
        size = power(self.coefficient)
        # A phase that is wholly unknown is off by sqrt(2), and no more.
        squared = np.maximum(self.std**2 - size * measured_var[:, None], 0)
        std = np.sqrt(squared - 2 * size * np.expm1(-variance[:, None] / 2)).astype(self.std.dtype)
        error_deg = mean_error_deg(variance + np.mean(squared / size, axis=1) / 2)
        findings = self.findings
        if (bad := error_deg > tracking.limit_deg).any():
            message = (
                f"{(float(moment) - since_s) * 1e3:.4g} ms after its round, the expected phase error is up to "
                f"{min(np.nanmax(error_deg), 90):.1f} degrees; the limit is {tracking.limit_deg:g}. Use a newer one."
            )
            severity = severity_over(tracking.limit_deg, np.nanmax(error_deg))
            findings += (Finding("stale", severity, tuple(np.array(self.antenna)[bad].tolist()), message),)
        coefficient = self.coefficient * np.exp(1j * turn_rad[:, None]).astype(self.coefficient.dtype)
        return replace(self, coefficient=coefficient, std=std, findings=findings, time_s=float(moment), _tracking=None)

    def period_s(self, phase_error_deg: float) -> float | None:
        """The longest period at which `at` keeps every radio's mean phase error within this until the next round.

        It follows from the drift that the run has learned so far, and is at most 60 s. None if no period will do.
        """
        if not (wanted := as_numbers("phase_error_deg", phase_error_deg)).ndim == 0 or not 0 < wanted < np.inf:
            raise InputError(f"phase_error_deg is {phase_error_deg!r}. Give one positive number of degrees.")
        return self._tracked()[0].period_s(float(wanted))

    def _tracked(self) -> tuple[Tracking, float]:
        if self._tracking is None or self.time_s is None:
            raise InputError(
                "This calibration does not know how its radios drift. Use one that `testbed run` or `testbed replay` "
                "gave, that did not fail, and whose scheme is not pairs."
            )
        return self._tracking, self.time_s

    def apply(self, uplink: ArrayLike, *, force: bool = False) -> Complex:
        """Downlink channels, each right up to one factor per user and subcarrier.

        Args:
            uplink: [antenna, user, subcarrier] or [antenna, subcarrier], on `frequency_hz`.
            force: Apply it even though its status is `fail`.

        Returns:
            The same shape. An antenna with no coefficient gets 0, so a precoder leaves it silent.
        """
        channels = as_numbers("uplink", uplink, "iufc")
        antennas, subcarriers = self.coefficient.shape
        if channels.ndim not in (2, 3) or (channels.shape[0], channels.shape[-1]) != (antennas, subcarriers):
            raise InputError(
                f"uplink has shape {channels.shape}. "
                f"It must be [antenna, user, subcarrier], here ({antennas}, users, {subcarriers})."
            )
        if self.status == "fail" and not force:
            reasons = " ".join(finding.message for finding in self.findings if finding.severity == "fail")
            raise TestbedError(f"This calibration failed. {reasons} Pass force=True to apply it anyway.")
        coefficient = self.coefficient if channels.ndim == 2 else self.coefficient[:, None]
        return np.where(np.isnan(coefficient), 0, channels * coefficient)

    def save(self, path: PathLike) -> None:
        """Write a calibration `.npz`, replacing any file at `path`."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        write_npz(Path(path), {**arrays, "meta": msgspec.json.encode(self._meta()).decode()})

    def _meta(self) -> Meta:
        fields = {name: getattr(self, name) for name in _META_FIELDS}
        return Meta(
            format_version=FORMAT_VERSION, convention=CONVENTION, verdict=self.status, tracking=self._tracking, **fields
        )

    @classmethod
    def _from_parts(
        cls, meta: Meta, antenna: tuple[str, ...], coefficient: Complex, std: Real, frequency_hz: Real
    ) -> Self:
        shape = (len(antenna), frequency_hz.size)
        kinds = coefficient.dtype.kind + std.dtype.kind + frequency_hz.dtype.kind
        if coefficient.shape != shape or std.shape != shape or kinds != "cff":
            raise ValueError("its arrays do not fit each other")
        if meta.convention != CONVENTION or not 0 <= meta.reference < len(antenna):
            raise ValueError("its convention or its reference antenna is unknown")
        if meta.verdict != verdict(meta.findings):
            raise ValueError("its verdict does not follow from its findings")
        if meta.tracking is not None and not meta.tracking.fits(len(antenna)):
            raise ValueError("its tracking does not fit its antennas")
        fields = {name: getattr(meta, name) for name in _META_FIELDS}
        return cls(
            coefficient=coefficient,
            std=std,
            frequency_hz=frequency_hz,
            antenna=antenna,
            _tracking=meta.tracking,
            **fields,
        )


_ARRAYS = ("coefficient", "std", "frequency_hz", "antenna")
_META_FIELDS = tuple(name for name in Meta.__struct_fields__ if name in Calibration.__dataclass_fields__)


class _Versioned(msgspec.Struct):
    format_version: int


def check_version(document: bytes | str, supported: int) -> None:
    """Raise ValueError if a JSON document's `format_version` is not one that this release reads."""
    version = msgspec.json.decode(document, type=_Versioned).format_version
    if version != supported:
        raise ValueError(f"it has format version {version}, which needs a newer ota-testbed")


def load_calibration(path: PathLike) -> Calibration:
    """Read a file written by `Calibration.save` or by a `testbed` command."""
    arrays = read_npz(Path(path))
    try:
        if missing := [name for name in (*_ARRAYS, "meta") if name not in arrays]:
            raise ValueError(f"it has no {', '.join(missing)}")
        check_version(str(arrays["meta"]), FORMAT_VERSION)
        return Calibration._from_parts(
            msgspec.json.decode(str(arrays["meta"]), type=Meta),
            tuple(str(name) for name in arrays["antenna"].ravel()),
            arrays["coefficient"],
            arrays["std"],
            arrays["frequency_hz"],
        )
    except (ValueError, msgspec.DecodeError) as error:
        raise InputError(f"{path} cannot be read as a calibration: {error}. Give a file that testbed wrote.") from error
