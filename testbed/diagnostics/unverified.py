"""The finding `unverified`: coefficients that would fit the measurements whether they were right or not.

The two directions of a link give one equation, f_i y_ij = f_j y_ji, which some ratio f_i / f_j always satisfies. Only
a second path between the two antennas can contradict it. So a bridge, a link that lies on no loop, fits whatever is
wrong with it, and more rounds do not help while its channel stays the same.

Loops do not show a rotation that is common to all links either. It multiplies all that an antenna sends by one phasor,
just as a coefficient does, and only a second round can tell the two apart.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.core.arrays import Mask, Real, divide, every, names_where, some
from testbed.core.finding import Finding
from testbed.core.finding_kinds import UNVERIFIED
from testbed.core.graph import Graph, alike_subcarriers
from testbed.core.links import LONGEST_UNCHECKED_S, Links
from testbed.core.schedule import Schedule
from testbed.core.solution import Solution
from testbed.core.superposed_pilots import Pilots
from testbed.core.words import duration

# A link counts as changed if the relative variance of its magnitude is over _LEAST_CHANGE, and is _BEYOND_NOISE times
# that of the difference between its directions.
_LEAST_CHANGE, _BEYOND_NOISE = 0.01, 3.0
# With fewer redundant equations, a fault that is flat across the band too often fits by chance.
_FEWEST_SPARE = 3
_MOST_LIKENESS = 0.8
_MOST_LINKS_NAMED = 4


def of_solution(solution: Solution, names: Sequence[str], soundings: Links | None = None) -> Iterator[Finding]:
    """The finding for a fit. `soundings`, if available, are all its rounds, and can show that a channel changed."""
    calibrated = solution.measurements > 0
    if solution.unchecked is not None:
        yield from _too_few_equations(solution.unchecked & calibrated, names)
    elif every(np.isnan(solution.relative_std[solution.reference])):
        evidence = "These antennas have so few measurements that they would fit whether right or not."
        yield from _warning(calibrated, names, evidence, "Measure more links, or more rounds of a changing channel.")
    else:
        sums = solution.misfit.sums
        # A link that the fit has shed closes no loop: it contradicts the others, and may be the one that is right.
        heard = (solution.heard if solution.shed is None else solution.heard & ~solution.shed)[:, None]
        heard = heard & (sums.count > 0) if sums.has_gaps else heard
        yield from _of_links(sums.graph, heard, solution.reference, names, soundings)


def of_times(solution: Solution, links: Links, names: Sequence[str]) -> Iterator[Finding]:
    """The finding for `links` whose common rotation has not been measured, if their directions are far apart."""
    if links.time_s is None or not some(np.abs(links.time_s[1] - links.time_s[0]) > LONGEST_UNCHECKED_S):
        return
    apart_s = np.abs(links.phase_sensitivity_s(solution.reference)) * (solution.measurements > 0)
    evidence = (
        f"These antennas sent up to {duration(apart_s.max())} before or after the reference, and nothing shows "
        "whether the links rotated in between, as one round cannot. Each 0.1 Hz between the transmit and receive "
        f"frequencies would add up to {36 * apart_s.max():.0f} degrees, with no residual."
    )
    remedy = "Sound the two directions of each link closer together, or sound several rounds of a still channel."
    yield from _warning(apart_s > LONGEST_UNCHECKED_S, names, evidence, remedy)


def of_schedule(schedule: Schedule, usable: Mask, reference: int, names: Sequence[str]) -> Iterator[Finding]:
    """The finding that a run of `schedule` would give, if the links in `usable` [rx, tx] are heard."""
    if schedule.simultaneous:
        yield from _too_few_equations(unchecked_by_pilots(Pilots.of(schedule)), names)
    else:
        graph = Graph.joining(schedule.two_way())
        heard = (usable & usable.T)[graph.first, graph.second]
        yield from _of_links(graph, heard[:, None], reference, names, None)


def of_users(likeness: float, calibrated: Mask, names: Sequence[str]) -> Iterator[Finding]:
    """The finding for a fit to users' links. `likeness` is 1 if users that check each other have the same channel."""
    if likeness > _MOST_LIKENESS:
        evidence = "The users' channels are so alike that none is a check on another."
        yield from _warning(calibrated, names, evidence, "Move the users apart.")


def unchecked_by_pilots(pilots: Pilots) -> Mask:
    """[antenna], those whose coefficients no redundant equation of the simultaneous pilots tests."""
    if (spare := pilots.redundant_equations) < _FEWEST_SPARE:
        return np.ones(len(pilots.group), dtype=bool)
    # If removing some groups leaves the redundancy as high, those groups have none of their own. The groups with the
    # most antennas for their equations are tried first.
    uses, sizes = pilots.uses, np.bincount(pilots.group, minlength=pilots.groups)
    order = np.argsort(-(sizes / np.maximum(uses, 1) + uses))
    unchecked = np.zeros(len(pilots.group), dtype=bool)
    for count in range(1, np.count_nonzero(sizes)):
        rest = ~np.isin(pilots.group, order[:count])
        if (without := Pilots(pilots.groups, pilots.group[rest], pilots.weight[rest]).redundant_equations) >= spare:
            unchecked, spare = ~rest, without
    return unchecked


def _of_links(
    graph: Graph, heard: Mask, reference: int, names: Sequence[str], soundings: Links | None
) -> Iterator[Finding]:
    """`heard` is [link, subcarrier or 1]. An antenna is named if it is unchecked on most of its subcarriers."""
    patterns = list(alike_subcarriers(heard)) if heard.shape[1] > 1 else [(heard[:, 0], [0])]
    bridges = [graph.bridges(np.ascontiguousarray(present)) for present, _ in patterns]
    if not any(map(some, bridges)):
        return
    still = np.any(bridges, axis=0)
    if soundings is not None:
        still[still] = ~_has_changed(np.abs(soundings.channel[:, :, still]))
    majority = np.zeros(graph.antennas)
    for (present, subcarriers), bridge in zip(patterns, bridges, strict=True):
        behind = _behind(graph, present, bridge & still, reference)
        majority += len(subcarriers) * np.where(behind, 1, -1) * (graph.degree(present) > 0)
    unchecked = majority > 0
    links = still & (unchecked[graph.first] | unchecked[graph.second])
    evidence = (
        f"Nothing checks {link_list(graph, links, names)}. A link that is on no loop fits even if it is not "
        "reciprocal, so these antennas may be wrong by far more than their error bars."
    )
    third = "Add a third antenna, and sound all three links, or test the beams with `testbed verify`."
    yield from _warning(unchecked, names, evidence, third if graph.antennas == 2 else None)


def link_list(graph: Graph, links: Mask, names: Sequence[str]) -> str:
    """`links` [link] in words, such as "the links a - b, a - c"."""
    named = np.flatnonzero(links)
    listed = ", ".join(f"{names[graph.first[n]]} - {names[graph.second[n]]}" for n in named[:_MOST_LINKS_NAMED])
    if len(named) > _MOST_LINKS_NAMED:
        listed += f" and {len(named) - _MOST_LINKS_NAMED} more"
    return f"the link{'s' * (len(named) > 1)} {listed}"


def _behind(graph: Graph, present: Mask, bridges: Mask, reference: int) -> Mask:
    """[antenna], those that `bridges` [link] separate from the largest checked part, or whose only link is a bridge."""
    part = graph.components(present & ~bridges)
    size = np.bincount(part)[part] * (graph.degree(present) > 0)
    main = part[reference if size[reference] == size.max() else size.argmax()]
    return (part != main) | ((graph.degree(present) == 1) & (graph.degree(bridges) == 1))


def _has_changed(size: Real) -> Mask:
    """[link], whether the channel changed between rounds, alike in both directions.

    `size` is |h| [direction, round, link, subcarrier]. Phases are ignored, because oscillators also change them.
    """
    measured = size[0] > 0
    moved = (divide(size * measured.sum(axis=0), size.sum(axis=1, keepdims=True)) - 1) * measured
    together, apart = (((moved[0] + sign * moved[1]) ** 2).sum(axis=(0, 2)) / 4 for sign in (1, -1))
    return (together > _LEAST_CHANGE * measured.sum(axis=(0, 2))) & (together > _BEYOND_NOISE * apart)


def _too_few_equations(antennas: Mask, names: Sequence[str]) -> Iterator[Finding]:
    evidence = (
        "The simultaneous pilots leave too few equations to spare, so these antennas would fit whether right or not."
    )
    return _warning(antennas, names, evidence, "Add groups or pilots.")


def _warning(antennas: Mask, names: Sequence[str], evidence: str, remedy: str | None) -> Iterator[Finding]:
    if some(antennas):
        yield UNVERIFIED(evidence, names_where(names, antennas), remedy=remedy)
