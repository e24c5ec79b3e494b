"""The paper's calibration equation (24), transposed: X downlink = uplink C, with X = C_B^-T and C = C_M^T.

Links are [draw, subcarrier, antenna, user].
"""

import numpy as np

from testbed.core.arrays import Complex, divide
from testbed.estimators.assisted.total import Equations
from testbed.experiments.papers.petermann.cordic import Cordic


def equations_of(uplink: Complex, downlink: Complex, coupled: bool = False) -> Equations:
    """Return the equations for X and C. Both matrices are full if `coupled`, and otherwise diagonal."""
    equations = Equations(*(np.eye(size, dtype=bool) | coupled for size in uplink.shape[2:]))
    equations.add(downlink, uplink)
    return equations


def calibrated(uplink: Complex, of_array: Complex, of_users: Complex) -> Complex:
    """Return the downlink estimate X^-1 uplink C, for X and C from `Equations.solve`. Their common scale cancels."""
    return np.linalg.inv(of_array)[:, None] @ uplink @ of_users[:, None]


def diagonal_rows(uplink: Complex, downlink: Complex) -> Complex:
    """Return the uncoupled system E [draw, equation, unknown]: one row per link, with the antennas' columns first."""
    draws, _, antennas, users = uplink.shape
    sides = downlink[..., None] * np.eye(antennas)[:, None], -uplink[..., None] * np.eye(users)
    return np.concatenate(sides, axis=4).reshape(draws, -1, antennas + users)


def calibrated_in_fixed_point(uplink: Complex, rows: Complex, cordic: Cordic) -> Complex:
    """As `calibrated`, with only the solver in fixed point. An antenna whose entry rounds to 0 is lost."""
    of_array, of_users = np.split(cordic.null_vector(rows), [uplink.shape[2]], axis=1)
    return divide(uplink * of_users[:, None, None], of_array[:, None, :, None])
