"""Solves each round of a run, with what the rounds before it add."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import msgspec
import numpy as np

from testbed.assess.mixed import solve_mixtures
from testbed.assess.solution import Solution, solve
from testbed.estimators.average import RunningSums
from testbed.estimators.drift import Wander, within_round_rad
from testbed.estimators.rotation import fit_rotation_between
from testbed.model.arrays import Real, power
from testbed.model.links import Graph, Links, LinkSums
from testbed.model.mixtures import Mixtures
from testbed.model.session import Session


@dataclass(frozen=True)
class Solved:
    """`rounds` went into it, and `phase_step_rad` [antenna] is how far each has turned since the one before."""

    solution: Solution
    graph: Graph
    rounds: int
    rotation_hz: float = 0.0
    phase_step_rad: Real | None = None
    drift_known: bool = True


class Series(Protocol):
    def add(self, observed: Any) -> Solved: ...


def series_for(session: Session) -> Series:
    if session.schedule.simultaneous:
        return _OfMixtures(session)
    return _OfCycle(session) if session.schedule.cycle_rounds > 1 else _OfLinks(session)


class _OfLinks:
    def __init__(self, session: Session, rotates: bool = True) -> None:
        self._session, self._rotates = session, rotates
        self._average = RunningSums(session.method.average_rounds)
        self._previous: Links | None = None

    def add(self, links: Links) -> Solved:
        previous, self._previous = self._previous, links
        schedule, average = self._session.schedule, self._average
        rotation_hz = fit_rotation_between(previous, links).frequency_hz if previous and self._rotates else 0.0
        sums = average.add(LinkSums.from_links(links.derotated(rotation_hz)))
        solution = solve(sums, self._session.method, schedule.numerology.frequency_hz)
        solution = solution.less_certain(average.newest_phase_std_rad(solution.reference))
        if links.graph.antennas > 2:
            # In a room that holds still, another round of the same link shows no fault that the first did not.
            degree = links.graph.total(solution.heard * 1.0, solution.heard * 1.0)
            solution = replace(solution, measurements=np.minimum(solution.measurements, np.maximum(degree, 1)))
        rate_rad_s = np.zeros(links.graph.antennas)
        if previous and average.phase_step_rad is not None:
            step_rad = np.angle(np.exp(1j * (average.phase_step_rad - average.phase_step_rad[solution.reference])))
            rate_rad_s = step_rad / (links.middle_s - previous.middle_s)
        f, radio = np.nan_to_num(solution.coefficient), np.array(schedule.antenna_radio)
        solution = solution.less_certain(within_round_rad(links, sums, f, rate_rad_s, radio, solution.reference))
        return Solved(solution, links.graph, average.rounds, rotation_hz, average.phase_step_rad)


class _OfCycle:
    """Each link's newest visit. An older one would add its drift, which is seldom less than the noise it saves."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._wander = Wander(Graph.joining(session.schedule.two_way()), np.array(session.schedule.antenna_radio))

    def add(self, links: Links) -> Solved:
        sums = LinkSums.from_links(links)
        self._wander.add(sums, links.link_time_s)
        solution = solve(sums, self._session.method, self._session.schedule.numerology.frequency_hz)
        solution = solution.less_certain(self._wander.std_rad(solution.reference))
        return Solved(solution, links.graph, int(sums.present.sum()), drift_known=self._wander.is_known)


class _OfMixtures:
    """Each round is solved by itself, and its coefficients are then averaged and smoothed as links are."""

    def __init__(self, session: Session) -> None:
        self._method = session.method
        self._session = msgspec.structs.replace(session, method=msgspec.structs.replace(self._method, estimator="ml"))
        self._anchor: int | None = None

    def add(self, mixtures: Mixtures) -> Solved:
        mixed = solve_mixtures(mixtures, self._method)
        if mixed.anchor != self._anchor:
            self._anchor = mixed.anchor
            self._best, self._named = (_OfLinks(self._session, rotates=False) for _ in range(2))
        solved = self._best.add(mixed.as_links(mixed.best))
        best = solved.solution
        coefficient = best.coefficient
        if mixed.named is not mixed.best:
            coefficient = self._named.add(mixed.as_links(mixed.named)).solution.coefficient
        with np.errstate(invalid="ignore"):  # An antenna with no coefficient has NaN.
            variance = np.maximum(best.relative_std**2, mixed.lasting_variance[:, None])
            variance += power(np.log(coefficient / best.coefficient))
        variance[best.reference] = 0
        links = np.ones(len(best.heard))
        solution = replace(
            best,
            coefficient=coefficient,
            relative_std=np.sqrt(variance),
            residual=mixed.residual * links,
            fit_residual=mixed.residual * links,
            excess=mixed.excess * links,
            measurements=np.where(np.isfinite(coefficient).any(axis=1), 2.0 if mixed.is_verified else 1.0, 0),
        )
        return replace(solved, solution=solution)
