"""What a `testbed.Array` returns for a burst, a capture and a sounding of the users."""

from dataclasses import dataclass, field

from testbed.core.arrays import Complex, Real
from testbed.core.finding import Finding, FindingKind, Status, verdict
from testbed.core.finding_kinds import CLIPPING

LATE = FindingKind(
    "late", ("fail",), "Send it again. If it recurs, raise handover_s and lead_s, or lighten the host's load."
)
UNDERFLOW = FindingKind(
    "underflow", ("fail",), "Send it again. If it recurs, raise handover_s, or lower the sample rate."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """`time_s` is on the radios' clock, and `findings` say whether to trust the rest."""

    time_s: float
    findings: tuple[Finding, ...]

    @property
    def status(self) -> Status:
        """`pass`, `warn` or `fail`."""
        return verdict(self.findings)

    @property
    def late(self) -> bool:
        """Whether a radio got its order after its time, and so did not send or capture."""
        return self._has(LATE)

    @property
    def underflow(self) -> bool:
        """Whether a transmitter ran out of samples in mid-burst."""
        return self._has(UNDERFLOW)

    @property
    def clipped(self) -> bool:
        """Whether a receiver reached full scale."""
        return self._has(CLIPPING)

    def _has(self, kind: FindingKind) -> bool:
        return any(finding.code == kind.code for finding in self.findings)


@dataclass(frozen=True, eq=False, kw_only=True)
class Burst(Outcome):
    """A transmission by the array, whose first sample left at `time_s`.

    Attributes:
        heard: [user, sample], what the lab's users received from `time_s` until the burst had passed.
        sent: False if it was withheld, because the calibration no longer held when its time came.
        phase_error_deg: The mean absolute phase error to expect on the air against the reference antenna, over the
            other antennas and over the burst. This and the next two are None unless it was sent calibrated.
        end_phase_error_deg: The same at its last sample.
        age_s: How long before `time_s` the newest round that it used was measured.
    """

    duration_s: float
    heard: Complex = field(repr=False)
    sent: bool = True
    phase_error_deg: float | None = None
    end_phase_error_deg: float | None = None
    age_s: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RawCapture(Outcome):
    """What the array received, as `iq` [antenna, sample], from `time_s` on. A radio that failed has zeros."""

    iq: Complex = field(repr=False)
    duration_s: float


@dataclass(frozen=True, eq=False, kw_only=True)
class UplinkSounding(Outcome):
    """The raw channels from the users to the array, as received over sent.

    Attributes:
        h: [antenna, user, subcarrier]. It is 0 for an antenna with no coefficient, so that precoders leave it out.
        frequency_hz: [subcarrier] offsets from the carrier.
        noise_var: The variance of the error of `h`, in the same shape.
    """

    h: Complex = field(repr=False)
    frequency_hz: Real = field(repr=False)
    noise_var: Real = field(repr=False)
