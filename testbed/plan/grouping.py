"""Divides the array into groups of antennas that send together.

The things divided, called members, are whole radios or single antennas. A grouping is an array of group numbers, from
0. `member` [antenna] gives each antenna's member, or -1 if it takes no part.
"""

import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Index, Real, divide
from testbed.core.errors import LabError, choices_hint
from testbed.plan.numerology import numerology_of
from testbed.plan.predict import link_precision
from testbed.plan.search import cheapest_split
from testbed.plan.site import Site
from testbed.plan.sounding_steps import FEWEST_PILOTS_PER_PORT

_DISTANCE_TRIES = 2**15
_MOST_BOUND_TRIES, _FEWEST_BOUND_TRIES = 2**12, 2**6
# Each evaluation of the Cramér-Rao bound inverts a matrix, and this many multiplications take about a second.
_BOUND_WORK = 2e9


def split(lab: Lab, site: Site, count: int, antennas: Index | None = None) -> Index:
    """Divide `antennas` (default: all) into `count` groups for orthogonal pilots, by the lab's `grouping` method.

    Returns each antenna's group, or -1 if it is not among `antennas`. Radios stay whole if there are enough of them.
    """
    antennas = np.arange(len(site.radio)) if antennas is None else antennas
    member = np.full(len(site.radio), -1)
    member[antennas] = np.unique(site.radio[antennas], return_inverse=True)[1]
    if member.max() + 1 < count:
        member[antennas] = np.arange(len(antennas))
    share = np.equal.outer(np.arange(member.max() + 1), member).astype(float)
    sizes = share.sum(axis=1)
    distance = share @ site.distance @ share.T
    if lab.grouping == "adjacent":
        group = np.arange(len(sizes)) * count // len(sizes)
    else:
        group = interleaved(distance / np.outer(sizes, sizes), _balanced(sizes, count), sizes)
    if lab.grouping in ("genetic", "best"):
        nearest = _least_distance(distance, count)
        group = nearest if lab.grouping == "genetic" else _least_error(lab, site, member, np.stack([group, nearest]))
    return np.where(member >= 0, group[member], -1)


def _balanced(sizes: Real, count: int) -> Index:
    """Return a first grouping, in which each successive member joins the group with the fewest antennas."""
    group, total = np.zeros(len(sizes), dtype=int), np.zeros(count)
    for member, size in enumerate(sizes):
        group[member] = total.argmin()
        total[group[member]] += size
    return group


def interleaved(distance: Real, start: Index, sizes: Real | None = None) -> Index:
    """Spread each group across the array, by swapping members of equal size from `start` (Jiang et al.).

    It stops when no swap lowers the sum of 1 / distance^2 within groups, for `distance` [member, member].
    """
    group, members = start.copy(), np.arange(len(start))
    floor = 1e-3 * distance[distance > 0].min(initial=1)
    closeness = (floor / np.maximum(distance, floor)) ** 2 * (1 - np.eye(len(start)))
    to_group = closeness @ np.equal.outer(group, np.arange(group.max() + 1))
    sizes = np.ones(len(start)) if sizes is None else sizes
    swapped = True
    while swapped:
        swapped = False
        for one in members:
            now = to_group[one, group[one]] + to_group[members, group]
            after = to_group[one, group] + to_group[:, group[one]] - 2 * closeness[one]
            gain = (now * (1 - 1e-6) - after - 1e-18) * (group != group[one]) * (sizes == sizes[one])
            if gain[other := gain.argmax()] > 0:
                moved = closeness[other] - closeness[one]
                to_group[:, group[one]] += moved
                to_group[:, group[other]] -= moved
                group[[one, other]], swapped = group[[other, one]], True
    return group


def _least_distance(distance: Real, count: int) -> Index:
    """Return balanced groups with the least summed distance between groups (Cao et al., equation 1)."""

    def between(splits: Index) -> Real:
        inside = [(splits == group).astype(float) for group in range(count)]
        return distance.sum() - np.sum([np.sum((one @ distance) * one, axis=1) for one in inside], axis=0)

    return cheapest_split(between, np.arange(len(distance))[None] % count, _DISTANCE_TRIES, balanced=True)


def _least_error(lab: Lab, site: Site, member: Index, starts: Index) -> Index:
    """Return the grouping with the least mean standard deviation, by the Cramér-Rao bound at the links' mean SNRs.

    With C the inverse of the graph Laplacian of the links' precisions, and r the reference antenna:

        var log(f_i / f_r) = C_ii - 2 C_ir + C_rr

    If the reference is not among the members, the mean of their log f takes its place.
    """
    antennas = np.flatnonzero(member >= 0)
    precision = link_precision(site.snr * site.fit_gain)[np.ix_(antennas, antennas)]
    reference = np.flatnonzero(antennas == lab.method().reference)
    radio = np.equal.outer(site.radio[antennas], np.unique(site.radio[antennas])).astype(float)
    most_ports = numerology_of(lab).subcarriers // FEWEST_PILOTS_PER_PORT
    count = int(starts.max()) + 1

    def error(split: Index) -> float:
        group = split[member[antennas]]
        per_radio = np.equal.outer(np.arange(count), group) @ radio
        ports = np.count_nonzero(per_radio, axis=1) * per_radio.max(axis=1)
        if ports.min() == 0 or ports.max() > most_ports:
            return np.inf
        weight = precision * (group[:, None] != group)
        # Adding a constant to the Laplacian fixes the mean, and leaves every difference as it is.
        degree = weight.sum(axis=1)
        covariance = np.linalg.inv(np.diag(degree * (1 + 1e-12) + 1e-9) - weight + degree.mean() / len(degree))
        anchor = covariance[reference].mean(axis=0) if len(reference) else covariance.mean(axis=0)
        at_anchor = anchor[reference].mean() if len(reference) else anchor.mean()
        return float(np.sqrt(np.maximum(np.diag(covariance) - 2 * anchor + at_anchor, 0)).mean())

    tries = int(np.clip(divide(_BOUND_WORK, len(antennas) ** 3), _FEWEST_BOUND_TRIES, _MOST_BOUND_TRIES))
    return cheapest_split(lambda splits: np.array(list(map(error, splits))), starts, tries, balanced=False)


def named(lab: Lab, groups: tuple[tuple[str, ...], ...]) -> Index:
    """Return each antenna's group, from lists of radio or antenna names. Every antenna must be listed exactly once."""
    radio = np.array(lab.antenna_radio)
    meaning = {name: np.array([index]) for index, name in enumerate(lab.antenna_names)}
    meaning |= {own.name: np.flatnonzero(radio == index) for index, own in enumerate(lab.radios)}
    group = np.full(len(radio), -1)
    for index, names in enumerate(groups):
        for name in names:
            if name not in meaning:
                raise LabError(
                    ("groups", index), f"No radio or antenna is named {name!r}. {choices_hint(name, meaning)}"
                )
            if (group[meaning[name]] >= 0).any():
                raise LabError(
                    ("groups", index), f"{name} is listed twice, and cannot listen while it sends. List it once."
                )
            group[meaning[name]] = index
    if (group < 0).any() or len(np.unique(group)) < 2:
        left_out = ", ".join(np.array(lab.antenna_names)[group < 0]) or "the only group"
        raise LabError(
            ("groups",),
            f"No link would be sounded both ways for {left_out}, so the coefficients cannot be identified. "
            "Put every antenna in a group, and make at least two groups.",
        )
    return np.unique(group, return_inverse=True)[1]


def checked_count(lab: Lab, count: int) -> int:
    if count > (antennas := len(lab.antenna_radio)):
        raise LabError(("groups",), f"There are only {antennas} antennas. Use at most that many groups.")
    return count
