"""Sounding steps: who sends together and who listens. A scheme lists them, and `frame` places each as a turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Index
from testbed.core.schedule import Port

# With fewer subcarriers than this per port, a pilot cannot be told from the noise and from the other pilots.
FEWEST_PILOTS_PER_PORT = 8

Antennas = Sequence[int] | Index


@dataclass(frozen=True)
class SoundingStep:
    """The senders and listeners of one turn, before it is given symbols and samples.

    `step` is its place in the round. Those with the same `step` are on the air together.
    """

    ports: tuple[Port, ...]
    listeners: tuple[int, ...]
    step: int
    round_in_cycle: int = 0


def multiplexed(
    senders: Antennas, listeners: Antennas, radio: Index, step: int, round_in_cycle: int = 0
) -> SoundingStep:
    """Return a step with orthogonal pilots: a comb for each radio, and a cyclic shift for each of its antennas.

    Combs stay orthogonal at any delay and any difference in power. Cyclic shifts leak into each other, so they go to
    antennas that share a clock and a place. `radio` [antenna] gives each antenna's radio.
    """
    senders = np.sort(senders)
    _, first, comb = np.unique(radio[senders], return_index=True, return_inverse=True)
    ports = map(Port, senders.tolist(), comb.tolist(), (np.arange(len(senders)) - first[comb]).tolist())
    return SoundingStep(tuple(ports), tuple(np.sort(listeners).tolist()), step, round_in_cycle)


def in_turn(group: Index, radio: Index) -> list[SoundingStep]:
    """Return one step per group, in which it sends and the other groups listen. `group` [antenna] is -1 for none."""
    return [
        multiplexed(np.flatnonzero(group == own), np.flatnonzero((group != own) & (group >= 0)), radio, step)
        for step, own in enumerate(np.unique(group[group >= 0]))
    ]
