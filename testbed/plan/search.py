"""Finds the grouping with the lowest cost: exhaustively if there are few, and otherwise by a genetic algorithm."""

import itertools
from collections.abc import Callable

import numpy as np

from testbed.core.arrays import Index, Real

# Maps candidate groupings [split, member] to their costs [split].
Cost = Callable[[Index], Real]

_POPULATION = 32


def cheapest_split(cost: Cost, starts: Index, tries: int, balanced: bool) -> Index:
    """Return the group [member] of each member in the cheapest split found in about `tries` evaluations.

    The search is seeded, and its result is never worse than the best of `starts` [split, member]. If `balanced`, the
    groups differ in size by at most one.
    """
    groups, members = int(starts.max()) + 1, starts.shape[1]
    if groups ** (members - 1) > tries:
        return _evolve(cost, starts, tries, balanced)
    splits = np.array([(0, *rest) for rest in itertools.product(range(groups), repeat=members - 1)])
    sizes = np.sum(splits[:, :, None] == np.arange(groups), axis=1)
    splits = np.vstack([starts, splits[(sizes.min(axis=1) > 0) & ((np.ptp(sizes, axis=1) <= 1) | (not balanced))]])
    return splits[cost(splits).argmin()]


def _evolve(cost: Cost, starts: Index, tries: int, balanced: bool) -> Index:
    rng = np.random.default_rng(0)
    groups, members = int(starts.max()) + 1, starts.shape[1]
    everyone = np.arange(_POPULATION)

    def evened(splits: Index) -> Index:
        rank = np.argsort(np.argsort(splits + rng.random(splits.shape), axis=1), axis=1)
        return rank * groups // members

    population = np.vstack([starts, evened(np.zeros((_POPULATION, members), dtype=int))])
    costs = cost(population)
    for _ in range(tries // _POPULATION):
        _, distinct = np.unique(population, axis=0, return_index=True)
        fittest = distinct[np.argsort(costs[distinct], kind="stable")[:_POPULATION]]
        population, costs = population[fittest], costs[fittest]
        # Tournaments of two: the population is in order, so the lower index wins.
        mothers, fathers = population[rng.integers(len(population), size=(2, 2, _POPULATION)).min(axis=0)]
        # Half the children have one parent, since two that number their groups differently cross badly.
        inherited = (rng.random(mothers.shape) < 0.5) | (everyone % 2 == 0)[:, None]
        children = np.where(inherited, mothers, fathers)
        one, other = rng.integers(members, size=(2, _POPULATION))
        swaps = balanced | (rng.random(_POPULATION) < 0.5)
        children[everyone, one], children[everyone, other] = (
            np.where(swaps, children[everyone, other], rng.integers(groups, size=_POPULATION)),
            np.where(swaps, children[everyone, one], children[everyone, other]),
        )
        children = evened(children) if balanced else children
        population, costs = np.vstack([population, children]), np.append(costs, cost(children))
    return population[costs.argmin()]
