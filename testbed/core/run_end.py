"""The end of a run. Closing the radios voids its calibrations, since they come up again with other phases."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.core.finding import Finding, Severity

RADIOS_CLOSED = "radios-closed"
# The wall time of the clock's zero is no more exact than this, and no radio is opened again so soon.
_MARGIN_S = 0.01


@dataclass
class RunEnd:
    """When a run closed its radios. A subscriber's calibrations of one run share one, and so all learn of it.

    Attributes:
        closed_s: The end of the run's last whole round, on the radios' clock. None if it is not known to have ended.
        severity: What a moment outside the run is worth. It fails for a subscriber, which is steering the radios
            now, and warns for a file.
    """

    closed_s: float | None = None
    severity: Severity = "warn"

    def includes(self, time_s: float) -> bool:
        """Whether a moment on the run's own clock is inside it, as far as is known."""
        return self.closed_s is None or -_MARGIN_S <= time_s <= self.closed_s + _MARGIN_S

    def finding(self, names: Sequence[str]) -> Finding:
        message = (
            f"Its run closed the radios at {self.closed_s:.3f} s on their clock, and it holds only inside that run, "
            "as radios that are opened again have other phases. Keep a run going with --rounds 0, and subscribe to it."
        )
        if self.severity == "warn":
            message += " For an uplink from inside the run, put unix_s in its file, or time_s with epoch_unix_s."
        return Finding(RADIOS_CLOSED, self.severity, tuple(names), message)
