"""The paper's (24), transposed: X downlink = uplink C, with X = C_B^-T and C = C_M^T.

Links are [draw, subcarrier, antenna, user].
"""

import numpy as np

from testbed.core.arrays import Complex, divide
from testbed.estimators.assisted.total import Equations
from testbed.experiments.papers.petermann.cordic import Cordic


def equations_of(uplink: Complex, downlink: Complex, coupled: bool = False) -> Equations:
    """With coupling both matrices are full, and without it both are diagonal."""
    equations = Equations(*(np.eye(size, dtype=bool) | coupled for size in uplink.shape[2:]))
    equations.add(downlink, uplink)
    return equations


def calibrated(uplink: Complex, of_array: Complex, of_users: Complex) -> Complex:
    """X^-1 uplink C, in which the solution's free scale cancels. X and C are as `Equations.solve` gives them."""
    return np.linalg.inv(of_array)[:, None] @ uplink @ of_users[:, None]


def diagonal_rows(uplink: Complex, downlink: Complex) -> Complex:
    """E [draw, equation, unknown] without coupling: a row for each link, and the antennas' columns first."""
    draws, _, antennas, users = uplink.shape
    sides = downlink[..., None] * np.eye(antennas)[:, None], -uplink[..., None] * np.eye(users)
    return np.concatenate(sides, axis=4).reshape(draws, -1, antennas + users)


def calibrated_in_fixed_point(uplink: Complex, rows: Complex, cordic: Cordic) -> Complex:
    """Only the solver is in fixed point. An antenna whose entry is rounded to 0 is lost."""
    of_array, of_users = np.split(cordic.null_vector(rows), [uplink.shape[2]], axis=1)
    return divide(uplink * of_users[:, None, None], of_array[:, None, :, None])
