"""The phase errors that no fit can show, and that every calibrator adds to its error bars."""

from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Real
from testbed.core.received import Received
from testbed.core.run_config import Method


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
