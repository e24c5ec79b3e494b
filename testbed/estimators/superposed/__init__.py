"""Estimators for simultaneous pilots. Private.

Each takes `SuperposedPilots` and the reference antenna's index, and returns f [subcarrier, antenna] at any scale.
"""

from collections.abc import Callable

from testbed.core.arrays import Complex
from testbed.core.superposed_pilots import SuperposedPilots
from testbed.estimators.superposed.aml import aml
from testbed.estimators.superposed.least_squares import avalanche, ls, tls
from testbed.estimators.superposed.ml import ml

BY_NAME: dict[str, Callable[[SuperposedPilots, int], Complex]] = {
    "avalanche": avalanche,
    "ls": ls,
    "tls": tls,
    "aml": aml,
    "ml": ml,
}
