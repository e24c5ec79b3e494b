"""Spatial reuse: schemes in which parts of the array that barely hear each other send at the same time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import squareform

from testbed.config.lab import Lab
from testbed.core.arrays import Index, Mask, Real
from testbed.core.errors import LabError
from testbed.plan import grouping
from testbed.plan.site import Site
from testbed.plan.sounding_steps import SoundingStep, in_turn, multiplexed

# On a square grid this takes in the diagonal neighbours, as Vieira et al. do, and no more.
_NEIGHBOUR_DB = 5.0
_REUSE_DB = 20.0
_CLUSTER_ANTENNAS = 64
_FEWEST_IN_TIE = 4
# Interference up to this fraction of the noise power is allowed, however weak the wanted pilots are.
_HARMLESS = 0.5


@dataclass
class _Load:
    """The load on one step of the round. Each array is [antenna], and powers are relative to the noise.

    Attributes:
        busy: Whether the antenna sends or listens.
        heard: The interference that it receives from turns in which it does not listen.
        tolerated: The most interference that it can accept.
    """

    busy: Mask
    heard: Real
    tolerated: Real


def _packed(lab: Lab, site: Site, exchanges: list[list[SoundingStep]]) -> list[SoundingStep]:
    """Place each exchange, a run of sounding steps, at the earliest steps where mutual interference is tolerable."""
    ratio = 10 ** ((_REUSE_DB if lab.reuse_db is None else lab.reuse_db) / 10)
    steps: list[_Load] = []
    placed: list[SoundingStep] = []
    for exchange in exchanges:
        alone = [_load_of(sounding_step, site, ratio) for sounding_step in exchange]
        first = next(
            at
            for at in range(0, len(steps) + 1, len(exchange))
            if all(map(_can_share, steps[at : at + len(alone)], alone))
        )
        for at, (sounding_step, new) in enumerate(zip(exchange, alone, strict=True), first):
            placed.append(replace(sounding_step, step=at))
            if at == len(steps):
                steps.append(new)
            else:
                old = steps[at]
                steps[at] = _Load(old.busy | new.busy, old.heard + new.heard, np.minimum(old.tolerated, new.tolerated))
    return sorted(placed, key=lambda sounding_step: sounding_step.step)


def _load_of(sounding_step: SoundingStep, site: Site, ratio: float) -> _Load:
    """Return the load of one sounding step. `ratio` is the signal-to-interference ratio that its listeners need."""
    senders, listeners = [port.antenna for port in sounding_step.ports], list(sounding_step.listeners)
    heard, tolerated = site.snr[:, senders].sum(axis=1), np.full(len(site.radio), np.inf)
    heard[listeners] = 0
    tolerated[listeners] = np.maximum(site.snr[np.ix_(listeners, senders)].sum(axis=1) / ratio, _HARMLESS)
    return _Load(np.isin(np.arange(len(heard)), senders + listeners), heard, tolerated)


def _can_share(old: _Load, new: _Load) -> bool:
    """Return whether two loads can share a step: no antenna is in both, and none gets too much interference."""
    quiet = old.heard + new.heard <= np.minimum(old.tolerated, new.tolerated)
    return bool(quiet.all() and not (old.busy & new.busy).any())


def neighbours(lab: Lab, site: Site) -> list[SoundingStep]:
    """Sound only the links that are nearly as strong as the weakest hop of the best path between their ends."""
    if site.source == "multipath" and not lab.uses_built_in_simulator:
        raise LabError(
            ("scheme",), "The neighbours are unknown. Give every radio a position_m, or give measured_links."
        )
    loss = 1 / (site.two_way_snr + np.eye(len(site.radio)))
    bottleneck = squareform(hierarchy.cophenet(hierarchy.linkage(squareform(loss, checks=False), "single")))
    margin = 10 ** ((_NEIGHBOUR_DB if lab.neighbour_db is None else lab.neighbour_db) / 10)
    near = loss <= margin * bottleneck
    sounding_steps = [multiplexed([sender], np.flatnonzero(row), site.radio, 0) for sender, row in enumerate(near)]
    return _packed(lab, site, [[sounding_step] for sounding_step in sounding_steps])


def _clustered(site: Site, antennas: Index, most: int) -> list[Index]:
    """Split `antennas` into clusters of at most `most`, cutting across the longest extent, between radios if it can."""
    if len(antennas) <= most:
        return [antennas]
    radio = site.radio[antennas]
    member = np.unique(radio if np.ptp(radio) else antennas, return_inverse=True)[1]
    distance = site.distance[np.ix_(antennas, antennas)]
    one, other = np.unravel_index(distance.argmax(), distance.shape)
    sizes = np.bincount(member)
    order = np.argsort(np.bincount(member, distance[one] - distance[other]) / sizes, kind="stable")
    parts = -(-len(antennas) // most)
    cut = 1 + np.abs(np.cumsum(sizes[order])[:-1] - len(antennas) * (parts // 2) / parts).argmin()
    near = np.isin(member, order[:cut])
    return _clustered(site, antennas[near], most) + _clustered(site, antennas[~near], most)


def _ties(site: Site, parts: list[Index], most: int) -> list[Index]:
    """Return the two-group splits [antenna] that join the clusters, along a spanning tree of their strongest links.

    Each split holds the antennas that face each other across some edges of the tree, and -1 for the rest.
    """
    snr = site.two_way_snr
    loss = np.array([[0 if a is b else 1 / snr[np.ix_(a, b)].max() for b in parts] for a in parts])
    order, parent = breadth_first_order(minimum_spanning_tree(loss / loss.min(where=loss > 0, initial=1)), 0, False)
    side = np.zeros(len(parts), dtype=int)
    each = max(min(_FEWEST_IN_TIE, most // 2), most // 2 // max(len(parts) - 1, 1))
    ties: list[Index] = []
    for child in order[1:]:
        side[child] = 1 - side[parent[child]]
        if not ties or np.sum(ties[-1] >= 0) + 2 * each > most:
            ties.append(np.full(len(site.radio), -1))
        for own, facing in ((child, parent[child]), (parent[child], child)):
            strength = snr[np.ix_(parts[own], parts[facing])].max(axis=1)
            ties[-1][parts[own][np.argsort(-strength, kind="stable")[:each]]] = side[own]
    return ties


def clusters(lab: Lab, site: Site) -> list[SoundingStep]:
    """Sound two groups inside each cluster, and then further pairs of groups that join the clusters (Cao et al.)."""
    most = lab.cluster_antennas or _CLUSTER_ANTENNAS
    parts = _clustered(site, np.arange(len(site.radio)), most)
    inside = [grouping.split(lab, site, 2, part) for part in parts if len(part) > 1]
    return _packed(lab, site, [in_turn(group, site.radio) for group in inside + _ties(site, parts, most)])
