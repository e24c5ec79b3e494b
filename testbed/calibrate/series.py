"""Solves each round of a run, averaged with the rounds before it."""

import math
from functools import partial
from typing import Any, Protocol

import numpy as np
from msgspec.structs import replace

from testbed.calibrate.averaging import RunningSums
from testbed.calibrate.common_rotation import rotation_between_hz
from testbed.calibrate.drift import Wander, takes_time, within_round_rad
from testbed.calibrate.outliers import OutlierRejector
from testbed.calibrate.solver import Solver
from testbed.calibrate.superposed import solve_superposed
from testbed.core.arrays import Complex, Index, Mask, Real, divide, power, smallest
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.run_config import Method
from testbed.core.schedule import Schedule
from testbed.core.solution import Solution, Solved
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.estimators.weights import Weighted
from testbed.kernels.backend import thread_pool

_ROTATION_EVERY = 16
# One round's fit starts from the average, which is close.
_MOST_STEPS_ALONE = 4


class Series(Protocol):
    def add(self, observed: Any, spoiled: Mask | None = None) -> Solved:
        """`spoiled` [antenna] marks those whose links a fault has made unusable, to be left out if they can be."""


def series_for(schedule: Schedule, method: Method, frequency_hz: Real) -> Series:
    radio = np.array(schedule.antenna_radio)
    if schedule.simultaneous:
        return _OfSuperposed(method, frequency_hz, radio)
    return link_series(method, frequency_hz, radio, is_cycle=schedule.cycle_rounds > 1)


def link_series(method: Method, frequency_hz: Real, radio: Index, is_cycle: bool) -> Series:
    """`radio` is [antenna]. In a cycle, a round measures only some of the links."""
    return (_OfCycle if is_cycle else _OfLinks)(method, frequency_hz, radio)


class _OfLinks:
    """For schemes that measure each of their links in every round.

    The average does not reduce the error of a radio's newest phase, so that is added to the error bars, as are the
    drift during the round and the average's lag behind a chain that drifts:

        var(phase) += not_averaged phase_var + within_round_rad^2 + lag^2
    """

    def __init__(self, method: Method, frequency_hz: Real, radio: Index, measured: bool = True) -> None:
        """`measured` is False for links synthesised from coefficients, which have no rotation or outlier to find."""
        self._method, self._radio, self._rotates = method, radio, measured
        self._solver = OutlierRejector(method, frequency_hz, radio) if measured else Solver(method, frequency_hz)
        self._rotation_hz = 0.0
        self._before: tuple[Links, RadioGraph, RunningSums] | None = None

    def add(self, observed: Links, spoiled: Mask | None = None) -> Solved:
        links = observed if spoiled is None else observed.without(spoiled)
        graph, radio = links.graph, self._radio
        if self._before is None:
            previous, radios = None, RadioGraph(graph, radio)
            average = RunningSums(self._method.average_rounds, radios)
        else:
            previous, radios, average = self._before
        self._before = links, radios, average
        # The rotation comes from the radios' tuning, which is constant during an average, so it is seldom refitted.
        if previous and self._rotates and (average.rounds < 4 or average.rounds % _ROTATION_EVERY == 0):
            self._rotation_hz = rotation_between_hz(previous, links)
        newest = LinkSums.from_links(links.derotated(self._rotation_hz))
        sums, phasor = average.add(newest), average.phasor
        continued = phasor if average.rounds > 1 else None
        solution = self._solver.solve(sums, phasor=continued)
        reference = solution.reference

        phase_var = radios.phase_variance(newest, reference)
        variance = average.not_averaged * phase_var[radio]
        if average.lag is not None:
            variance += average.lag.variance(reference)
        if takes_time(links):
            rate_rad_s = np.zeros(graph.antennas)
            if previous and phasor is not None:
                rate_rad_s = np.angle(phasor / phasor[reference]) / (links.link_time_s[0] - previous.link_time_s[0])
            variance += within_round_rad(links, solution.misfit, rate_rad_s, radio, reference) ** 2
        solution = solution.less_certain(np.sqrt(variance))
        phase_step_rad = (
            0.0
            if phasor is None
            else math.acos(max(min(smallest((phasor * phasor.item(reference).conjugate()).real), 1), -1))
        )
        return Solved(
            solution,
            graph,
            average.rounds,
            phase_var,
            self._rotation_hz,
            phase_step_rad=phase_step_rad,
            phasor=continued,
            links=links,
            unaveraged=partial(_fit_alone, newest, solution),
        )


def _fit_alone(sums: LinkSums, averaged: Solution) -> Complex:
    """The maximum-likelihood fit to one round's `sums`, on the links that the `averaged` solution trusts."""
    trusted = averaged.heard if averaged.shed is None else averaged.heard & ~averaged.shed
    known = np.isfinite(averaged.coefficient)
    start = np.where(known, averaged.coefficient, 1)
    f = Weighted(sums.only(trusted)).descend(start, averaged.reference, _MOST_STEPS_ALONE).f
    thread_pool.rest()
    return np.where(known, f / f[averaged.reference], np.nan)


class _OfCycle:
    """For schemes that take several rounds to measure every link.

    Only each link's newest measurement is used. An older one would usually add more drift than it removes noise.
    """

    def __init__(self, method: Method, frequency_hz: Real, radio: Index) -> None:
        self._solver, self._radio = OutlierRejector(method, frequency_hz, radio), radio
        self._wander: Wander | None = None

    def add(self, observed: Links, spoiled: Mask | None = None) -> Solved:
        links = observed if spoiled is None else observed.without(spoiled)
        sums = LinkSums.from_links(links)
        self._wander = wander = self._wander or Wander(links.graph, self._radio)
        wander.add(sums, links.link_time_s)
        solution = self._solver.solve(sums)
        solution = solution.less_certain(wander.std_rad(solution.reference))
        unknown = np.zeros(self._radio.max() + 1)
        rounds, alone = int(sums.present.sum()), partial(_fit_alone, sums, solution)
        return Solved(
            solution, links.graph, rounds, unknown, drift_known=wander.is_known, links=links, unaveraged=alone
        )


class _OfSuperposed:
    """Each round is solved by itself, and its coefficients are then averaged and smoothed as links are."""

    def __init__(self, method: Method, frequency_hz: Real, radio: Index) -> None:
        self._method = method
        self._of_links = (replace(method, estimator="ml"), frequency_hz, radio)
        self._anchor: int | None = None

    def add(self, observed: SuperposedPilots, spoiled: Mask | None = None) -> Solved:
        """No antenna can be left out of a sum, so `spoiled` has no effect."""
        fit = solve_superposed(observed, self._method)
        if fit.anchor != self._anchor:
            self._anchor = fit.anchor
            self._best, self._named = (_OfLinks(*self._of_links, measured=False) for _ in range(2))
        solved = self._best.add(fit.as_links(fit.best))
        best = solved.solution
        coefficient = best.coefficient
        if fit.named is not fit.best:
            coefficient = self._named.add(fit.as_links(fit.named)).solution.coefficient
        with np.errstate(invalid="ignore"):  # An antenna with no coefficient has NaN.
            variance = np.maximum(best.relative_std**2, fit.lasting_variance[:, None])
            variance += power(np.log(coefficient / best.coefficient))
        variance[best.reference] = 0
        links = np.ones(len(best.heard))
        solution = replace(
            best,
            coefficient=coefficient,
            relative_std=np.sqrt(variance),
            residual=fit.residual * links,
            fit_residual=fit.residual * links,
            held_out=None,
            excess=fit.excess * links,
            measurements=np.isfinite(coefficient).any(axis=1).astype(np.float64),
            unchecked=fit.unchecked,
            common_var=fit.lasting_variance / 2,
        )

        def unaveraged() -> Complex:
            return np.where(np.isfinite(coefficient), divide(fit.best, fit.best[best.reference]), np.nan)

        return replace(solved, solution=solution, links=None, unaveraged=unaveraged)
