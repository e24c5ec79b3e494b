"""Over-the-air reciprocity calibration of TDD antenna arrays.

The names in `__all__` are the whole Python interface. Every module below this one is private.

PYTEST_DONT_REWRITE, or pytest warns where this package was imported before its plugin.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.beams.precoders import precode
    from testbed.bus.subscriber import Subscriber
    from testbed.calibrate.contract import check_estimator
    from testbed.calibrate.estimate import estimate
    from testbed.core.calibration import Calibration, load_calibration
    from testbed.core.errors import InputError, TestbedError
    from testbed.core.finding import Finding
    from testbed.core.soundings import Soundings
    from testbed.io.measurements.soundings_file import load_soundings
    from testbed.io.recording.data_set import Recording, load_recording
    from testbed.runtime.array import Array
    from testbed.simulation.simulated_array import SimulatedArray

__all__ = [
    "Array",
    "Calibration",
    "Finding",
    "InputError",
    "Recording",
    "SimulatedArray",
    "Soundings",
    "Subscriber",
    "TestbedError",
    "check_estimator",
    "estimate",
    "load_calibration",
    "load_recording",
    "load_soundings",
    "precode",
]

# Imported on first use, so that an agent, or `testbed --help`, loads no estimator.
_HOMES = {
    "Array": "runtime.array",
    "Calibration": "core.calibration",
    "Finding": "core.finding",
    "InputError": "core.errors",
    "Recording": "io.recording.data_set",
    "SimulatedArray": "simulation.simulated_array",
    "Soundings": "core.soundings",
    "Subscriber": "bus.subscriber",
    "TestbedError": "core.errors",
    "check_estimator": "calibrate.contract",
    "estimate": "calibrate.estimate",
    "load_calibration": "core.calibration",
    "load_recording": "io.recording.data_set",
    "load_soundings": "io.measurements.soundings_file",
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
