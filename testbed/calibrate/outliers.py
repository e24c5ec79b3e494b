"""Leaves out the few antennas and leaking links that would spoil a calibration, so that the rest still get one."""

import numpy as np
from msgspec.structs import replace

from testbed.calibrate.bad_links import board_leakage
from testbed.calibrate.solver import Solver
from testbed.core.arrays import Complex, Index, Mask, Real, largest, median, some
from testbed.core.finding import severity_over
from testbed.core.link_sums import LinkSums
from testbed.core.run_config import Method
from testbed.core.solution import Solution

_MOST_PASSES, _MOST_RETESTS = 4, 8
_CLEAR_SNR = 3.0
# The reference is the user's choice, and gives way only to one that lowers the typical error by this factor.
_BETTER_REFERENCE = 3.0
# Under this non-reciprocity (-9 dB) an antenna still helps a beam, so it is kept, with larger error bars.
_HOPELESS = 10**-0.9
# An antenna at fault spoils nearly all its links, and a healthy one only those to such antennas.
_QUANTILE, _FEWEST_LINKS = 0.3, 3
# In power: the margin by which an antenna is singled out, and by which leaving it out must help.
_STANDS_OUT = 4.0
# An excess under -40 dB moves no phase by half a degree, and starts no test for leakage.
_HARMLESS = 1e-4
# That test costs a fit, so it is repeated only after this many rounds, unless the links change.
_LEAKAGE_EVERY = 16


class OutlierRejector:
    """Solves, leaves out the worst antennas, and repeats. Each pass has its own `Solver`, which keeps its last fit."""

    def __init__(self, method: Method, frequency_hz: Real, radio: Index | None = None) -> None:
        """With `radio` [antenna], each antenna's radio, links inside a radio are tested for leakage on the board."""
        self._method, self._frequency_hz, self._radio = method, frequency_hz, radio
        self._leakage: Real | None = None
        self._tested_excess, self._rounds_to_test = 0.0, 0
        self._limit = 10 ** (method.limits.non_reciprocity_db / 10)
        self._solvers = [Solver(method, frequency_hz)]

    def solve(self, sums: LinkSums, noise_known: bool = True, phasor: Complex | None = None) -> Solution:
        """As `Solver.solve`. If leaving out fewer than half the antennas does not help, none is left out."""
        solution = self._solvers[0].solve(self._without_leakage(sums), noise_known, phasor)
        if self._leakage_changed(sums, solution, noise_known, restarted=phasor is None):
            solution = self._solvers[0].solve(self._without_leakage(sums), noise_known)
        solution = self._without_outliers(self._without_leakage(sums), solution, noise_known, phasor)
        if self._leakage is None:
            return solution
        shed = self._leakage > 0 if solution.shed is None else solution.shed | (self._leakage > 0)
        scaled = sums if noise_known else sums.noisier(1 / (largest(solution.misfit.sums.scale) or 1))
        snr = np.where(self._leakage > 0, scaled.snr, solution.snr)
        return replace(solution, shed=shed, excess=solution.excess + self._leakage, snr=snr)

    def _without_leakage(self, sums: LinkSums) -> LinkSums:
        return sums if self._leakage is None else sums.only(self._leakage == 0)

    def _leakage_changed(self, sums: LinkSums, solution: Solution, noise_known: bool, restarted: bool) -> bool:
        """Tests the links inside radios, if a test is due. True if other links leak than `solution` assumed."""
        # A noise level that was estimated from the residual may hold the leakage, and then leaves no excess.
        excess, before = largest(solution.excess if noise_known else solution.fit_residual), self._leakage
        self._rounds_to_test -= 1
        if self._radio is None or (before is None and excess <= _HARMLESS):
            return False
        changed = excess > max(_STANDS_OUT * self._tested_excess, _HARMLESS) or (restarted and before is not None)
        if self._rounds_to_test > 0 and not changed:
            return False
        self._tested_excess, self._rounds_to_test, self._leakage = excess, _LEAKAGE_EVERY, None
        inside = self._radio[sums.graph.first] == self._radio[sums.graph.second]
        if some(inside & sums.present) and some(~inside & sums.present):
            solver = Solver(replace(self._method, estimator="ml", smooth="none"), self._frequency_hz)
            leakage = board_leakage(sums, inside, solver.solve(sums.only(~inside), noise_known))
            self._leakage = leakage if some(leakage) else None
        if before is None or self._leakage is None:
            return before is not self._leakage
        return not np.array_equal(before > 0, self._leakage > 0)

    def _without_outliers(self, sums: LinkSums, whole: Solution, noise_known: bool, phasor: Complex | None) -> Solution:
        solution = whole
        graph, reference, solved = sums.graph, self._method.reference, 1
        astray, faint = np.zeros(graph.antennas), np.zeros(graph.antennas, dtype=bool)

        def without(antennas: Mask) -> Solution:
            nonlocal solved
            if (solved := solved + 1) > len(self._solvers):
                self._solvers.append(Solver(self._method, self._frequency_hz))
            rest = sums.only(~(antennas[graph.first] | antennas[graph.second]))
            return self._solvers[solved - 1].solve(rest, noise_known, phasor, reference)

        for _ in range(_MOST_PASSES):
            if (level := self._astray(solution)) is not None:
                astray += level
            elif largest(error_deg := solution.phase_error_deg) <= self._method.limits.phase_error_deg:
                break
            else:
                if not (sound := self._sound(solution))[solution.reference] and sound.any():
                    wanted, reference = reference, int(sound.argmax())
                    other = without((astray > 0) | faint)
                    if median(other.phase_error_deg) * _BETTER_REFERENCE < median(error_deg):
                        solution = other
                        continue
                    reference, sound[solution.reference] = wanted, True
                if not (failing := ~sound & self._failing(error_deg)).any():
                    break
                faint |= failing
            if np.count_nonzero((astray == 0) & ~faint) < _FEWEST_LINKS:
                break
            solution = without((astray > 0) | faint)

        allowed = max(_HOPELESS, largest(astray) / _STANDS_OUT)
        if solution is not whole and (not astray.any() or _worst(solution) <= allowed):
            # A faulty antenna can make a healthy neighbour look faulty, so each suspect is retested without the others.
            suspects = np.flatnonzero(astray)
            for antenna in suspects[np.argsort(astray[suspects])] if 1 < len(suspects) <= _MOST_RETESTS else ():
                trial = without(((astray > 0) | faint) & (np.arange(graph.antennas) != antenna))
                if trial.measurements[antenna] > 1.5 and _worst(trial) <= max(self._limit, 2 * _worst(solution)):
                    solution, astray[antenna] = trial, 0
            if 2 * np.count_nonzero(solution.measurements) > graph.antennas:
                whole = replace(solution, snr=whole.snr, astray=astray, faint=faint)
        del self._solvers[solved:]
        return whole

    def _astray(self, solution: Solution) -> Real | None:
        """[antenna], how far from reciprocal the worst antennas are, and 0 for the others; None if none is."""
        if largest(solution.excess) <= _HOPELESS:
            return None
        graph, heard = solution.misfit.sums.graph, solution.heard
        level = graph.quantile(solution.excess, heard, _QUANTILE) * (graph.degree(heard) >= _FEWEST_LINKS)
        return level * (level > max(_HOPELESS, level.max() / _STANDS_OUT)) if level.max() > _HOPELESS else None

    def _sound(self, solution: Solution) -> Mask:
        """[antenna], those with at least a quarter of the median link weight, and not cut off from the main part."""
        calibrated, sums, weight = solution.measurements > 0, solution.misfit.sums, solution.misfit.weight
        worth = sums.graph.total(weight, weight)
        part = sums.graph.components(sums.two_way_snr > _CLEAR_SNR)
        size = np.bincount(part)[part]
        aside = (size < size.max()) & (2 * size.max() > np.count_nonzero(calibrated))
        return calibrated & (worth * _STANDS_OUT >= median(worth[calibrated])) & ~aside

    def _failing(self, error_deg: Real) -> Mask:
        return np.array([severity_over(self._method.limits.phase_error_deg, error) == "fail" for error in error_deg])


def _worst(solution: Solution) -> float:
    """The excess of the worst antenna's typical link."""
    return float(solution.misfit.sums.graph.median(solution.excess, solution.heard).max())
