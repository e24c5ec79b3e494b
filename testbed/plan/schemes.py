"""A scheme says who sends together and who listens, turn by turn. It knows nothing of time."""

from dataclasses import dataclass

from testbed.model.errors import LabError, choices_hint
from testbed.model.lab import Lab
from testbed.model.schedule import Port


@dataclass(frozen=True)
class Cast:
    ports: tuple[Port, ...]
    listeners: tuple[int, ...]


def round_robin(lab: Lab) -> list[Cast]:
    """One antenna sends on every subcarrier while all the others listen."""
    if lab.groups is not None:
        raise LabError(("groups",), "Round robin has no groups. Remove this key, or use scheme: grouped.")
    everyone = range(len(lab.antenna_radio))
    return [Cast((Port(sender, 0, 0),), tuple(a for a in everyone if a != sender)) for sender in everyone]


def grouped(lab: Lab) -> list[Cast]:
    """Two groups of radios sound each other (Cao et al.).

    Each radio has a comb, and each of its antennas a cyclic shift. Combs stay orthogonal at any delay and
    any difference in power; shifts leak, so they go to antennas that share a clock and a place.
    """
    groups = _balanced_groups(lab) if lab.groups is None else _named_groups(lab, lab.groups)
    radio_of = lab.antenna_radio
    return [
        Cast(
            tuple(
                Port(radio_of.index(radio) + shift, comb, shift)
                for comb, radio in enumerate(senders)
                for shift in range(radio_of.count(radio))
            ),
            tuple(antenna for antenna, radio in enumerate(radio_of) if radio in listeners),
        )
        for senders, listeners in (groups, groups[::-1])
    ]


def _balanced_groups(lab: Lab) -> list[list[int]]:
    """Each radio joins the group with fewer antennas, which interleaves equal radios."""
    if len(lab.radios) < 2:
        raise LabError(
            ("scheme",),
            "The grouped scheme measures only links between two groups of radios, and there is one radio. "
            "Use scheme: round-robin.",
        )
    groups: list[list[int]] = [[], []]
    for radio in range(len(lab.radios)):
        min(groups, key=lambda group: sum(len(lab.radios[member].antennas) for member in group)).append(radio)
    return groups


def _named_groups(lab: Lab, named: tuple[tuple[str, ...], ...]) -> list[list[int]]:
    names = [radio.name for radio in lab.radios]
    if len(named) != 2:
        raise LabError(("groups",), "There must be two groups. Write them like [[ru1, ru3], [ru2, ru4]].")
    seen = set()
    for index, group in enumerate(named):
        for name in group:
            if name not in names:
                raise LabError(("groups", index), f"No radio is named {name!r}. {choices_hint(name, names)}")
            if name in seen:
                raise LabError(
                    ("groups", index),
                    f"{name} is listed twice, and cannot listen while it sends. List it once.",
                )
            seen.add(name)
    return [[names.index(name) for name in group] for group in named]


SCHEMES = {"grouped": grouped, "round-robin": round_robin}
