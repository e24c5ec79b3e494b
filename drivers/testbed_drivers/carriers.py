"""Finds a carrier that synthesisers with different steps can all make."""

import math
from collections.abc import Sequence

import msgspec

# At this carrier offset, the phase between two chains' coefficients rotates by 72 degrees a second.
SAME_CARRIER_HZ = 0.1
_SEARCH_HZ, _MOST_STEPS = 2e6, 2000


class Synthesiser(msgspec.Struct, frozen=True):
    """A synthesiser's local tuning grid: `carrier_hz` + k `step_hz` for whole k. A step of 0 means any carrier."""

    carrier_hz: float
    step_hz: float

    def nearest_hz(self, wanted_hz: float) -> float:
        return wanted_hz - math.remainder(wanted_hz - self.carrier_hz, self.step_hz) if self.step_hz else wanted_hz


def common_carrier_hz(synthesisers: Sequence[Synthesiser]) -> float | None:
    """The nearest carrier to ask for, so that all come within `SAME_CARRIER_HZ` of each other, if there is one."""
    coarsest = max(synthesisers, key=lambda one: one.step_hz)
    if not coarsest.step_hz:
        return None
    most = min(int(_SEARCH_HZ / coarsest.step_hz), _MOST_STEPS)
    for steps in sorted(range(-most, most + 1), key=abs):
        made_hz = [one.nearest_hz(coarsest.carrier_hz + steps * coarsest.step_hz) for one in synthesisers]
        if max(made_hz) - min(made_hz) < SAME_CARRIER_HZ / 2:
            # Just above them all, since a B2x0 takes the step below what it is asked for.
            return math.ceil(100 * max(made_hz) + 1) / 100
    return None


def carrier_remedy(synthesisers: Sequence[Synthesiser]) -> str:
    """A sentence for chains or radios whose carriers differ."""
    if not synthesisers or (carrier_hz := common_carrier_hz(synthesisers)) is None:
        return "No carrier nearby is known to suit all. Use one family of radio, with one master clock."
    return f"All can make carrier_hz: {carrier_hz:.2f}"
