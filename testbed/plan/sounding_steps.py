"""Who sends together and who listens. A scheme gives casts, and knows nothing of samples or symbols."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Index
from testbed.core.schedule import Port

# With fewer subcarriers than this to a port, its pilot cannot be told from noise and from the others.
FEWEST_PILOTS_PER_PORT = 8

Antennas = Sequence[int] | Index


@dataclass(frozen=True)
class SoundingStep:
    """`step` is its place in the round; casts with the same one are on the air together."""

    ports: tuple[Port, ...]
    listeners: tuple[int, ...]
    step: int
    round_in_cycle: int = 0


def multiplexed(
    senders: Antennas, listeners: Antennas, radio: Index, step: int, round_in_cycle: int = 0
) -> SoundingStep:
    """Each radio has a comb, and each of its antennas a cyclic shift. `radio` is [antenna].

    Combs stay orthogonal at any delay and any difference in power; shifts leak, so they go to antennas that
    share a clock and a place.
    """
    senders = np.sort(senders)
    _, first, comb = np.unique(radio[senders], return_index=True, return_inverse=True)
    ports = map(Port, senders.tolist(), comb.tolist(), (np.arange(len(senders)) - first[comb]).tolist())
    return SoundingStep(tuple(ports), tuple(np.sort(listeners).tolist()), step, round_in_cycle)


def in_turn(group: Index, radio: Index) -> list[SoundingStep]:
    """Each group sends once while all the others listen. `group` is [antenna], and -1 for one that has none."""
    return [
        multiplexed(np.flatnonzero(group == own), np.flatnonzero((group != own) & (group >= 0)), radio, step)
        for step, own in enumerate(np.unique(group[group >= 0]))
    ]
