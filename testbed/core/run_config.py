"""All that the pipeline knows of a run, and what it is handed in each round."""

from dataclasses import dataclass, replace
from functools import cached_property

import msgspec
import numpy as np

from testbed.core.arrays import Real
from testbed.core.capture import Capture, Packed, peaks_of, spread_samples_of
from testbed.core.estimator_registry import built_in, is_own
from testbed.core.round_fault import RoundFault
from testbed.core.schedule import Schedule
from testbed.core.superposed_pilots import Pilots
from testbed_drivers.radio import RadioSettings, Samples

FINGERPRINT_SAMPLES = 32
ESTIMATORS = built_in()
LINK_ESTIMATORS, SUPERPOSED_ESTIMATORS = built_in("links"), built_in("superposed")
_ASSISTED_ESTIMATORS = built_in("users")
# The work of total least squares on a coupling matrix grows as the sixth power of the antennas.
_MOST_FOR_TLS = 32
DEFAULT_ESTIMATOR = "ml"
SMOOTHINGS = ("none", "auto", "vieira")


def why_unfit(estimator: str, schedule: Schedule | None) -> str | None:
    """Why an estimator cannot solve this schedule, or with none, soundings; None if it can."""
    if schedule is not None and schedule.users:
        if estimator not in _ASSISTED_ESTIMATORS:
            return (
                f"{estimator} does not solve scheme: {schedule.scheme}. Use one of: {', '.join(_ASSISTED_ESTIMATORS)}."
            )
        if estimator.startswith("tls") and schedule.antennas > _MOST_FOR_TLS:
            return f"{estimator} solves a matrix of at most {_MOST_FOR_TLS} antennas. Use ml or alternating."
        return None
    if schedule is None or not schedule.simultaneous:
        if estimator in LINK_ESTIMATORS or is_own(estimator):
            return None
        needed = "user-assisted or round-trip" if estimator in _ASSISTED_ESTIMATORS else "avalanche"
        return f"{estimator} needs the pilots of scheme: {needed}. Use one of: {', '.join(LINK_ESTIMATORS)}."
    if estimator not in SUPERPOSED_ESTIMATORS:
        return (
            f"{estimator} needs each link by itself, and scheme: {schedule.scheme} hears only their sums. "
            f"Use one of: {', '.join(SUPERPOSED_ESTIMATORS)}."
        )
    pilots = Pilots.of(schedule)
    equations = np.maximum(pilots.uses * (np.cumsum(pilots.uses) - pilots.uses), 1)
    if estimator == "avalanche" and np.any(np.bincount(pilots.group) > equations):
        return "avalanche needs groups that begin with one antenna and grow slowly. Use scheme: avalanche, or use ml."
    return None


class Limits(msgspec.Struct, frozen=True):
    """The worst values that still pass."""

    phase_error_deg: float = 5.0
    non_reciprocity_db: float = -20.0
    snr_db: float = -3.0
    frequency_offset_hz: float = 50.0
    efficiency_loss_percent: float = 10.0


class Method(msgspec.Struct, frozen=True, kw_only=True):
    """How soundings become a calibration.

    `coupling_m`, `subbands` and `feedback_bits` are for users' links; `coupling_m` None is automatic. `error_floor_deg`
    [antenna] is a phase error that no residual shows, to be added to the error bars; it is empty if none is known.
    """

    estimator: str = DEFAULT_ESTIMATOR
    smooth: str = "none"
    reference: int = 0
    average_rounds: int = 1
    limits: Limits = Limits()
    coupling_m: float | None = None
    subbands: int = 4
    feedback_bits: int | None = None
    error_floor_deg: tuple[float, ...] = ()


class RunConfig(msgspec.Struct, frozen=True, kw_only=True):
    """The fixed facts of a run, as a recording stores them.

    `epoch_unix_s` is the wall time at which the radios' clock read zero. `antenna` ends with any users.
    """

    antenna: tuple[str, ...]
    settings: tuple[RadioSettings, ...]
    schedule: Schedule
    method: Method
    epoch_unix_s: float
    position_m: tuple[tuple[float, float, float], ...] = ()


@dataclass(frozen=True)
class Round:
    """One pass through the schedule, in the frame that begins at `start_sample`.

    `captures` holds [channel, sample] for each radio, and is empty when `faults` says why not. `restarts`
    counts how often each radio has been opened again, and is None for one that is offline and captured zeros.
    In a replay, `worker` is the one that had it, and `generation` counts how often the run's own had been restarted.
    """

    index: int
    start_sample: int
    captures: tuple[Capture, ...]
    faults: tuple[RoundFault, ...] = ()
    restarts: tuple[int | None, ...] = ()
    worker: int = 0
    generation: int = 0

    def spoiled(self, *faults: RoundFault) -> "Round":
        return replace(self, captures=(), faults=faults)

    @cached_property
    def fingerprint(self) -> Samples:
        """[antenna, FINGERPRINT_SAMPLES], enough of each capture to tell it from any other."""
        return spread_samples_of(self.captures, FINGERPRINT_SAMPLES)

    @cached_property
    def peaks(self) -> Real:
        """[antenna], the largest I or Q."""
        return np.array(
            [peak for one in self.captures for peak in (one.peaks if isinstance(one, Packed) else peaks_of(one))]
        )
