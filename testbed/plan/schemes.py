"""The table of sounding schemes by name, and the simple schemes themselves. `docs/schemes.md` describes them all."""

from collections.abc import Callable

import numpy as np

from testbed.config.lab import SCHEMES_WITH_USERS, Lab
from testbed.core.errors import LabError
from testbed.plan import assisted, grouping, reuse, simultaneous
from testbed.plan.site import Site
from testbed.plan.sounding_steps import SoundingStep, in_turn, multiplexed

_MOST_PAIRED_ANTENNAS = 128


def grouped(lab: Lab, site: Site) -> list[SoundingStep]:
    """Groups sound each other on orthogonal pilots. Two groups of whole radios are Cao et al.'s scheme."""
    if isinstance(lab.groups, tuple):
        return in_turn(grouping.named(lab, lab.groups), site.radio)
    if lab.groups is None and len(lab.radios) < 2:
        raise LabError(
            ("scheme",),
            "The grouped scheme measures only links between groups of radios, and there is one radio. "
            "Use scheme: round-robin, or split its antennas with groups: 2.",
        )
    return in_turn(grouping.split(lab, site, grouping.checked_count(lab, lab.groups or 2)), site.radio)


def round_robin(lab: Lab, site: Site) -> list[SoundingStep]:
    """One antenna sends on every subcarrier while all the others listen (Rogalin et al.)."""
    return in_turn(np.arange(len(site.radio)), site.radio)


def star(lab: Lab, site: Site) -> list[SoundingStep]:
    """The reference sends to all, and then each sends to the reference (Argos)."""
    reference = lab.method().reference
    others = [antenna for antenna in range(len(site.radio)) if antenna != reference]
    back = [multiplexed([sender], [reference], site.radio, step) for step, sender in enumerate(others, 1)]
    return [multiplexed([reference], others, site.radio, 0), *back]


def loop(lab: Lab, site: Site) -> list[SoundingStep]:
    """The reference and one other antenna at a time sound each other, through a switched loop (Petermann et al.)."""
    reference = lab.method().reference
    others = [antenna for antenna in range(len(site.radio)) if antenna != reference]
    ends = [pair for other in others for pair in ((reference, other), (other, reference))]
    return [multiplexed([sender], [listener], site.radio, step) for step, (sender, listener) in enumerate(ends)]


def daisy_chain(lab: Lab, site: Site) -> list[SoundingStep]:
    """Each antenna sends to the one before it and the one after it in the list."""
    everyone = range(len(site.radio))
    return [multiplexed([a], [b for b in (a - 1, a + 1) if b in everyone], site.radio, a) for a in everyone]


def pairs(lab: Lab, site: Site) -> list[SoundingStep]:
    """One pair of antennas sounds both directions in each round (Jiang et al., section VII).

    Pairs that are adjacent in the list go first, so that M - 1 rounds connect all M antennas.
    """
    if (antennas := len(site.radio)) > _MOST_PAIRED_ANTENNAS:
        raise LabError(
            ("scheme",),
            f"{antennas} antennas have too many pairs to sound one at a time. Use scheme: neighbours or clusters.",
        )
    links = [(a, a + apart) for apart in range(1, antennas) for a in range(antennas - apart)]
    return [
        multiplexed([link[step]], [link[1 - step]], site.radio, step, place)
        for place, link in enumerate(links)
        for step in range(2)
    ]


def tracking(lab: Lab, site: Site) -> list[SoundingStep]:
    """Return the steps of a tracking round, which follows the radios' phases: their first antennas, in two groups."""
    if len(lab.radios) < 2 or lab.scheme in ("pairs", "loop", *SCHEMES_WITH_USERS):
        raise LabError(
            ("full_every",),
            "Tracking rounds need several radios that sound each other in every round. Remove this key.",
        )
    first = np.unique(site.radio, return_index=True)[1]
    return in_turn(grouping.split(lab.with_scheme("grouped"), site, 2, first), site.radio)


SCHEMES: dict[str, Callable[[Lab, Site], list[SoundingStep]]] = {
    "grouped": grouped,
    "round-robin": round_robin,
    "star": star,
    "daisy-chain": daisy_chain,
    "pairs": pairs,
    "neighbours": reuse.neighbours,
    "clusters": reuse.clusters,
    "loop": loop,
    **dict.fromkeys(SCHEMES_WITH_USERS, assisted.sounding_steps),
    **simultaneous.SCHEMES,
}
