"""The phase errors that no fit can show, and that every calibrator adds to its error bars."""

from typing import NamedTuple

import numpy as np

from testbed.calibrate.jitter import link_covariance
from testbed.core.arrays import Index, Real
from testbed.core.received import Received
from testbed.core.run_config import Method
from testbed.core.solution import Solution

# -30 dB against the link, as is assumed of a B210.
_ASSUMED_LEAKAGE, _LEAKAGE_EVERY = 1e-3, 64


class AddedErrors(NamedTuple):
    """Variances in rad^2, against the reference antenna.

    Attributes:
        variance: [antenna], all of them.
        of_hardware: [antenna], the part from phase noise, settling and compression; None if the bursts show none.
        of_radios: [radio], the part that is new in each round; one zero if there is none.
    """

    variance: Real
    of_hardware: Real | None
    of_radios: Real


def added_errors(received: Received, method: Method, reference: int, rounds: int) -> AddedErrors | None:
    """Return None if there are none. `rounds` have been averaged. The lab's floor already holds any compression:

    variance = offset^2 + bursts + max(amplifiers / 2, floor^2)

    Compression moves the gain too, so half of its complex error counts as phase.
    """
    offset_rad, hardware = received.offset_std_rad, received.hardware_errors
    if offset_rad is None and hardware is None and not method.error_floor_deg:
        return None
    variance, lasting = np.zeros((2, received.graph.antennas))
    if offset_rad is not None:
        variance += offset_rad**2 + offset_rad[reference] ** 2
    if method.error_floor_deg:
        # The floor is a mean absolute error, against the lab's own reference.
        floor = np.radians(method.error_floor_deg) ** 2 * (np.pi / 2)
        lasting[: len(floor)] = floor if reference == method.reference else floor + floor[reference]
    of_hardware, of_radios = None, np.zeros(1)
    if hardware is not None:
        bursts = hardware.of_bursts(reference, min(rounds, method.average_rounds))
        amplifiers = hardware.of_amplifiers(reference) / 2
        variance, lasting = variance + bursts, np.maximum(lasting, amplifiers)
        of_hardware, of_radios = bursts + amplifiers, hardware.of_radios(reference)
    variance += lasting
    variance[reference] = 0
    return AddedErrors(variance, of_hardware, of_radios)


class UnseenLeakage:
    """The phase variance from leakage on a radio's board that the loops of links could not have shown.

    Leakage between a radio's channels passes no antenna, and has its own phase each way. A link l within a radio moves
    antenna a by w_l (C[a, i] - C[a, j]), as in `jitter`. Its leverage h_l is 1 if no loop checks it. With the assumed
    leakage L,

        variance = L sum over those links of (h_l w_l (C[a, i] - C[a, j]))^2
    """

    def __init__(self, radio: Index) -> None:
        self._radio, self._rounds = radio, 0
        self._last: tuple[tuple[bytes, int], Real] | None = None

    def variance(self, solution: Solution) -> Real:
        """[antenna], in rad^2. It depends only on the links' weights, so it is seldom computed again."""
        misfit, key = solution.misfit, (solution.heard.tobytes(), solution.reference)
        self._rounds += 1
        if self._last is None or self._last[0] != key or self._rounds % _LEAKAGE_EVERY == 0:
            graph, weight = misfit.sums.graph, misfit.weight * (misfit.precision > 0)
            inside = np.flatnonzero((self._radio[graph.first] == self._radio[graph.second]) & (weight > 0))
            covariance, i, j = (
                link_covariance(graph, weight, solution.reference),
                graph.first[inside],
                graph.second[inside],
            )
            moved = weight[inside, None] * (covariance[i] - covariance[j])
            leverage = moved[np.arange(len(inside)), i] - moved[np.arange(len(inside)), j]
            self._last = key, _ASSUMED_LEAKAGE * (leverage**2 @ moved**2)
        return self._last[1]
