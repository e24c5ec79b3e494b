"""Over-the-air reciprocity calibration of TDD antenna arrays.

The names in `__all__` are the whole Python interface. Every module below this one is private.

PYTEST_DONT_REWRITE, or pytest warns where this package was imported before its plugin.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.beams.precoders import precode
    from testbed.live.subscriber import Subscriber
    from testbed.model.calibration import Calibration, load_calibration
    from testbed.model.errors import InputError, TestbedError
    from testbed.model.finding import Finding
    from testbed.model.soundings import Soundings
    from testbed.pipeline import estimate
    from testbed.store.measurements.soundings_file import load_soundings
    from testbed.studies.simulated_array import SimulatedArray

__all__ = [
    "Calibration",
    "Finding",
    "InputError",
    "SimulatedArray",
    "Soundings",
    "Subscriber",
    "TestbedError",
    "estimate",
    "load_calibration",
    "load_soundings",
    "precode",
]

# Imported on first use, so that an agent, or `testbed --help`, loads no estimator.
_HOMES = {
    "Calibration": "model.calibration",
    "Finding": "model.finding",
    "InputError": "model.errors",
    "SimulatedArray": "studies.simulated_array",
    "Soundings": "model.soundings",
    "Subscriber": "live.subscriber",
    "TestbedError": "model.errors",
    "estimate": "pipeline",
    "load_calibration": "model.calibration",
    "load_soundings": "store.measurements.soundings_file",
    "precode": "beams.precoders",
}


# Hidden from type checkers, which would take any misspelt name for one of these.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'testbed' has no attribute {name!r}")
        return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
