"""Schemes with superposed pilots: a group's antennas send one pilot together (Jiang et al., 2018).

Listeners receive only the sum. Each turn in which a group sends is one channel use, or "use".
"""

import math

import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Index
from testbed.core.errors import LabError
from testbed.core.schedule import Port
from testbed.plan import grouping
from testbed.plan.site import Site
from testbed.plan.sounding_steps import SoundingStep

_MOST_ANTENNAS = 256


def fewest_groups(antennas: int) -> int:
    """Return the fewest groups G, with one use each, whose G (G - 1) / 2 equations reach the antennas - 1 unknowns."""
    return math.ceil(math.sqrt(2 * antennas - 1.75) + 0.5)


def _placed(lab: Lab, site: Site, in_order: Index) -> Index:
    """Return each antenna's group. `in_order` [antenna] is the adjacent grouping, and sets the groups' sizes."""
    if lab.grouping in ("genetic", "best"):
        raise LabError(("grouping",), f"{lab.grouping} needs orthogonal pilots. Use interleaved or adjacent.")
    if lab.grouping == "adjacent":
        return in_order
    place_in_group = np.arange(len(in_order)) - np.searchsorted(in_order, in_order)
    return grouping.interleaved(site.distance, in_order[np.argsort(place_in_group, kind="stable")])


def _sounding_steps(group: Index, uses: tuple[int, ...], scrambled: bool = True) -> list[SoundingStep]:
    """Return one step for each use of each group.

    The antennas' phases in a group's uses are columns of a DFT, so the uses are orthogonal. If `scrambled`, each
    antenna also has a fixed random phase, so that a use does not form a beam.
    """
    if len(group) > _MOST_ANTENNAS:
        raise LabError(("scheme",), f"This scheme takes at most {_MOST_ANTENNAS} antennas. Use scheme: clusters.")
    phase_rad = np.random.default_rng(0).uniform(-np.pi, np.pi, len(group)) * scrambled
    sounding_steps: list[SoundingStep] = []
    for own, count in enumerate(uses):
        senders = np.flatnonzero(group == own)
        for use in range(min(count, len(senders))):
            port_phase_rad = phase_rad[senders] + 2 * np.pi * use * np.arange(len(senders)) / len(senders)
            ports = (Port(int(antenna), 0, 0, float(rad)) for antenna, rad in zip(senders, port_phase_rad, strict=True))
            sounding_steps.append(
                SoundingStep(tuple(ports), tuple(np.flatnonzero(group != own).tolist()), len(sounding_steps))
            )
    return sounding_steps


def general(lab: Lab, site: Site) -> list[SoundingStep]:
    """Sound any groups, each with any number of uses. The default is the fewest equal groups, with one use each."""
    antennas = len(site.radio)
    if isinstance(lab.groups, tuple):
        group = grouping.named(lab, lab.groups)
    else:
        count = grouping.checked_count(lab, lab.groups or fewest_groups(antennas))
        group = _placed(lab, site, np.arange(antennas) * count // antennas)
    count, uses = int(group.max()) + 1, lab.pilots or (1,)
    if len(uses) not in (1, count):
        raise LabError(("pilots",), f"There are {count} groups. Give one number for all of them, or one for each.")
    return _sounding_steps(group, uses * (count // len(uses)))


def avalanche(lab: Lab, site: Site) -> list[SoundingStep]:
    """Sound groups of 1, 1, 2, 3, ... antennas, so that each can be solved from those before it."""
    antennas = len(site.radio)
    count = fewest_groups(antennas)
    in_order = np.repeat(np.arange(count), np.maximum(np.arange(count), 1))[:antennas]
    return _sounding_steps(_placed(lab, site, in_order), (1,) * count, scrambled=False)


SCHEMES = {"fast": general, "avalanche": avalanche, "simultaneous": general}
