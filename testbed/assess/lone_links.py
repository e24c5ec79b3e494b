"""An antenna with a single link fits it whatever is wrong, however often it is measured, until that channel changes."""

import numpy as np

from testbed.estimators.sums import LinkSums
from testbed.model.arrays import Mask, Real, divide, some
from testbed.model.links import Links

# The variance of a link's size over its square, and how many times that of the difference between its directions.
_LEAST_CHANGE, _BEYOND_NOISE = 0.01, 3.0


def _has_changed(size: Real) -> Mask:
    """[link], from |h| [direction, round, link, subcarrier]. Phases do not count, as oscillators turn them too."""
    measured = size[0] > 0
    moved = (divide(size * measured.sum(axis=0), size.sum(axis=1, keepdims=True)) - 1) * measured
    together, apart = (((moved[0] + sign * moved[1]) ** 2).sum(axis=(0, 2)) / 4 for sign in (1, -1))
    return (together > _LEAST_CHANGE * measured.sum(axis=(0, 2))) & (together > _BEYOND_NOISE * apart)


def on_one_still_link(sums: LinkSums, links: Links) -> Mask:
    """[antenna]. `sums` are the part of `links` that was solved."""
    graph, present = sums.graph, sums.present
    if not some(alone := graph.degree(present) == 1):
        return alone
    lone = present & (alone[graph.first] | alone[graph.second])
    lone[lone] = ~_has_changed(np.abs(links.channel[:, :, lone]))
    return alone & (graph.degree(lone) > 0)
