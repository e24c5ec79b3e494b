"""What is heard when the antennas of a group send one pilot at the same time (Jiang et al., 2018, section III).

A group sends several times, and each time is a channel use. In use v of group b, each antenna j of b sends p_jv, and
every antenna i outside b hears the superposition

    y[i, b, v] = sum over j in b of h_ij p_jv
"""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Index, Real
from testbed.core.schedule import Schedule, Turn


def turns_by_group(schedule: Schedule) -> list[list[Turn]]:
    return [list(turns) for _, turns in groupby(schedule.turns, lambda turn: turn.senders)]


@dataclass(frozen=True)
class Pilots:
    """Each antenna's `group` [antenna], and its pilot p as `weight` [antenna, use], 0 in uses that the group lacks."""

    groups: int
    group: Index
    weight: Complex

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        """Turns with the same senders are the uses of one group."""
        groups = turns_by_group(schedule)
        group = np.zeros(len(schedule.antenna_radio), dtype=int)
        weight = np.zeros((len(group), max(map(len, groups))), dtype=np.complex128)
        for index, turns in enumerate(groups):
            for use, turn in enumerate(turns):
                group[turn.senders] = index
                weight[turn.senders, use] = np.exp([1j * port.phase_rad for port in turn.ports])
        return cls(len(groups), group, weight)

    @property
    def member(self) -> Real:
        """[group, antenna], 1 where the antenna belongs to the group, else 0."""
        return np.equal.outer(np.arange(self.groups), self.group).astype(np.float64)

    @property
    def uses(self) -> Index:
        """[group], the number of channel uses."""
        return np.count_nonzero(self.member @ np.abs(self.weight), axis=1)

    @property
    def redundant_equations(self) -> int:
        """Equations minus unknowns: sum over groups a < b of uses_a uses_b, minus (antennas - 1)."""
        uses = self.uses
        return int(uses.sum() ** 2 - np.sum(uses**2)) // 2 - (len(self.group) - 1)


@dataclass(frozen=True)
class SuperposedPilots:
    """The measurements y of one round.

    Attributes:
        heard, noise_var: [subcarrier, antenna, group, use]; 0 in an antenna's own group and in unused uses.
        time_s: [group], when each sent.
        noise_span: How many neighbouring subcarriers share one independent noise sample.
    """

    pilots: Pilots
    heard: Complex
    noise_var: Real
    time_s: Real
    noise_span: float = 1.0

    def on(self, subcarriers: slice | Index) -> Self:
        return replace(self, heard=self.heard[subcarriers], noise_var=self.noise_var[subcarriers])

    def of(self, antennas: Index) -> Self:
        """A copy with only these antennas. A group with no antenna left counts as not heard."""
        pilots = replace(self.pilots, group=self.pilots.group[antennas], weight=self.pilots.weight[antennas])
        sends = (pilots.uses > 0)[:, None]
        heard, noise_var = self.heard[:, antennas] * sends, self.noise_var[:, antennas] * sends
        return replace(self, pilots=pilots, heard=heard, noise_var=noise_var)

    def bands(self) -> list[slice]:
        """Slices of subcarriers, each small enough that its equations take no more than about 64 MB."""
        subcarriers, antennas, groups, uses = self.heard.shape
        step = max(1, 2**23 // (antennas * (groups * uses) ** 2))
        return [slice(start, start + step) for start in range(0, subcarriers, step)]
