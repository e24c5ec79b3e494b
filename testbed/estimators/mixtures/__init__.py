"""Estimators for simultaneous pilots. Private.

Each takes `Mixtures` and the reference antenna's index, and returns f [subcarrier, antenna] at any scale.
"""

from collections.abc import Callable

from testbed.estimators.mixtures.aml import aml
from testbed.estimators.mixtures.least_squares import avalanche, ls, tls
from testbed.estimators.mixtures.ml import ml
from testbed.model.arrays import Complex
from testbed.model.mixtures import Mixtures

BY_NAME: dict[str, Callable[[Mixtures, int], Complex]] = {
    "avalanche": avalanche,
    "ls": ls,
    "tls": tls,
    "aml": aml,
    "ml": ml,
}
