"""Why a round gave no calibration. `docs/findings.md` lists the causes."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple


class RoundFault(NamedTuple):
    """A `cause` such as "late", and its `source`: a radio's name, "worker", or None for the whole round."""

    cause: str
    source: str | None = None

    def __str__(self) -> str:
        return self.cause if self.source is None else f"{self.source}: {self.cause}"


# A newer round overtook it at the worker.
SKIPPED = RoundFault("skipped")
# Another transmitter's packet spoiled it. The pipeline decides that from the IQ, so a recording does not store it.
HELD_OUT = RoundFault("held out for passing interference")
# The recorder had no room for it.
NOT_RECORDED = RoundFault("not recorded in time")
# It stands for itself and all the rounds since the last that a compact recording has kept.
PRUNED = RoundFault("pruned")
WORKER_RESTARTED, WORKER_LOST = RoundFault("restarted", "worker"), RoundFault("lost", "worker")
# Causes that any radio may be the source of.
DAMAGED, REFERENCE_UNLOCKED = "damaged on disk", "reference unlocked"
LOST_ON_THE_BUS = "lost on the bus"


def as_text(faults: Iterable[RoundFault]) -> tuple[str, ...]:
    """The faults as strings, the form that a recording's index and the bus carry."""
    return tuple(map(str, faults))


def from_text(texts: Iterable[str]) -> tuple[RoundFault, ...]:
    """The inverse of `as_text`. Use it only on what has just been read from a recording or from the bus."""
    return tuple(RoundFault(cause, source or None) for source, _, cause in (text.rpartition(": ") for text in texts))


def with_counts(faults: Counter[RoundFault]) -> str:
    """Each fault with its count, the commonest first."""
    return ", ".join(f"{fault} ({count})" for fault, count in faults.most_common())
