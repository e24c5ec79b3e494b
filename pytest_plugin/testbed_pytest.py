"""The pytest plugin. Every pytest run in an environment with ota-testbed loads it, so it imports nothing until used.

It lies outside the package, since a project that has a module `testbed` of its own must still run its tests.
"""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from testbed import SimulatedArray


@pytest.fixture(scope="session")
def simulated_array() -> "type[SimulatedArray]":
    """Call it for a calibrated array and its true channels: simulated_array(lab=None, *, seed=None, **lab_keys)."""
    from testbed import SimulatedArray

    return SimulatedArray
