"""The end of a run. Reopening a radio changes its phase, so a calibration is void once its run has closed them."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.core.finding import Finding, Severity
from testbed.core.finding_kinds import RADIOS_CLOSED

# The wall time of the clock's zero is known only to about this, and no radio can be reopened so quickly.
_MARGIN_S = 0.01


@dataclass
class RunEnd:
    """When a run closed its radios.

    It is mutable: all the calibrations that a subscriber gets from one run share one instance, so that the closing
    message reaches them all.

    Attributes:
        closed_s: The end of the run's last complete round, on the radios' clock. None if it is not known to have ended.
        severity: The severity of using a calibration outside the run. It is `fail` for a subscriber, which is steering
            the radios now, and `warn` for a file.
    """

    closed_s: float | None = None
    severity: Severity = "warn"

    def includes(self, time_s: float) -> bool:
        """Whether a moment on the run's own clock is inside it, as far as is known."""
        return self.closed_s is None or -_MARGIN_S <= time_s <= self.closed_s + _MARGIN_S

    def finding(self, names: Sequence[str]) -> Finding:
        """The finding `radios-closed` for these antennas. The run must have ended."""
        evidence = (
            f"Its run closed the radios at {self.closed_s:.3f} s on their clock, and it holds only inside that run, "
            "because reopening a radio changes its phase."
        )
        remedy = RADIOS_CLOSED.remedy
        if self.severity == "warn":
            remedy += " For an uplink from inside the run, put unix_s in its file, or time_s with epoch_unix_s."
        return RADIOS_CLOSED(evidence, names, self.severity, remedy)
