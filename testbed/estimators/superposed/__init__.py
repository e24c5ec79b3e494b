"""Estimators for simultaneous pilots. Private.

Each takes `SuperposedPilots` and the reference antenna's index, and returns f [subcarrier, antenna] at any scale.
"""

from collections.abc import Callable

from testbed.core.arrays import Complex
from testbed.core.estimator_registry import built_in_functions
from testbed.core.superposed_pilots import SuperposedPilots

BY_NAME: dict[str, Callable[[SuperposedPilots, int], Complex]] = built_in_functions("superposed")
