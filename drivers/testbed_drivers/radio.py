"""The protocol that a radio driver implements. It is public; `docs/own-driver.md` gives all that it assumes.

Time is a whole number of samples on the radio's own clock. IQ is complex64, with the converters'
full scale at 1 on each of I and Q. A `channel` is a position in `RadioRequest.channels`.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Literal, Protocol, TypeVar, runtime_checkable

import msgspec
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from testbed_drivers.carriers import Synthesiser

Samples = NDArray[np.complex64]

# Pilots leave 12 dB of headroom: their peaks, and the overshoot of a radio's filters, stay linear.
PILOT_RMS = 0.25


# The steps of starting a radio, in order. `testbed check` reports each.
Check = Literal["install", "devices", "reference lock", "PPS", "tuning", "timed capture"]


class RadioError(Exception):
    """The radio cannot be used. The message names the cause and the remedy; `check` is the step that failed."""

    def __init__(self, message: str, check: Check = "devices") -> None:
        super().__init__(message)
        self.check = check


class StreamError(Exception):
    """One round's capture is invalid, but the radio still works. `kind` is a word such as `late`.

    `channel` is the device's own number for the channel whose burst went wrong, if one did.
    """

    def __init__(self, kind: str, channel: int | None = None) -> None:
        super().__init__(kind if channel is None else f"{kind} on channel {channel}")
        self.kind, self.channel = kind, channel


class RadioRequest(msgspec.Struct, frozen=True, kw_only=True):
    """What the lab file asks of one radio. `position_m` has an (x, y, z) for each channel.

    `hardware` holds the keys of `hardware.config.Hardware`, and `antennas` the channels' names. Users come last.
    """

    name: str
    driver: str
    channels: tuple[int, ...]
    position_m: tuple[tuple[float, float, float], ...]
    carrier_hz: float
    sample_rate_hz: float
    bandwidth_hz: float
    tx_gain_db: float
    rx_gain_db: float
    hardware: dict[str, Any] = {}
    antennas: tuple[str, ...] = ()
    is_user: bool = False


class RadioSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A radio's actual settings, read back from it. A calibration is valid only at these settings."""

    name: str
    driver: str
    channels: tuple[int, ...]
    carrier_hz: float
    sample_rate_hz: float
    tx_gain_db: float
    rx_gain_db: float
    burst_padding_samples: int = 0
    burst_lead_in_samples: int = 0


class RadioFacts(msgspec.Struct, frozen=True, kw_only=True):
    """What starting a radio showed, besides its settings. `passed` has a note for each check that could be made.

    `stamp_offset_samples` is how long after its command the device begins a capture, which the driver makes up for.
    """

    passed: dict[Check, str]
    tx_gain_range_db: tuple[float, float]
    rx_gain_range_db: tuple[float, float]
    synthesisers: tuple[Synthesiser, ...] = ()
    stamp_offset_samples: float | None = None


class Radio(Protocol):
    """One device, with one clock and one oscillator. Only one thread calls it at a time.

    A driver returns it with its streams open. The caller then sets its clock, and then calls `start`.
    """

    @property
    def settings(self) -> RadioSettings: ...

    @property
    def facts(self) -> RadioFacts: ...

    def last_pps_s(self) -> float | None:
        """The clock at the last PPS edge; None for a radio that uses no PPS."""

    def set_time(self, time_s: float) -> None:
        """Set the clock: at the next PPS edge if the radio uses one, or else now."""

    def start(self) -> None:
        """Tune, set the gains, and prove that the radio keeps time. It sends nothing before this."""

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """Set the gains of all channels. It is called only with nothing queued, and invalidates any calibration."""

    def now(self) -> int:
        """Read the radio's clock, in samples."""

    def seconds_until(self, sample: int) -> float:
        """Return the wall time until the clock reaches `sample`, without asking the device."""

    def listen(self, start_sample: int, count: int) -> None:
        """Queue a capture on all channels, which begins a round."""

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        """Queue a burst [sample] in the newest round. The channel hears nothing while it sends."""

    def collect(self) -> Samples:
        """Wait for the oldest round's capture [channel, sample].

        Raises StreamError if the capture, or a burst of that round, went wrong.
        """

    def close(self) -> None:
        """Stop sending and release the device. A second call does nothing."""


@runtime_checkable
class PadsBursts(Protocol):
    """What a `Radio` may also provide, so that `testbed check` can measure its transmitters' delay and settling."""

    def set_padding(self, lead_in_samples: int, padding_samples: int) -> None:
        """Set the zeros before and after each burst, and update `settings`. It is called only with nothing queued."""


@runtime_checkable
class Retunes(Protocol):
    """What a `Radio` may also provide, so that `testbed.Array.tune` works."""

    def tune(self, carrier_hz: float) -> None:
        """Move all channels to this carrier at their present gains, and update `settings`. Nothing is queued.

        After a RadioError, it is called again with the former carrier.
        """


# A driver is a function from one host's requests, and the driver's options, to a radio for each request. It opens
# them all in one call, because simulated radios share one propagation model.
Driver = Callable[[Sequence[RadioRequest], dict[str, Any]], Sequence[Radio]]
_D = TypeVar("_D", bound=Driver)


@dataclass(frozen=True)
class DriverTraits:
    """What a driver declares about itself, as a decorator: `@DriverTraits(simulated_clock=True)`. It is optional.

    Attributes:
        simulated_clock: The radios transmit nothing, their clock moves only when a capture is collected, and their
            samples depend only on the requests, the options and the calls. The options then include `seed`.
        options_model: A pydantic model that validates the driver's block of `driver_options` in the lab file.
    """

    simulated_clock: bool = False
    options_model: type[BaseModel] | None = None

    def __call__(self, driver: _D) -> _D:
        driver.testbed_traits = self  # type: ignore[attr-defined]
        return driver


def driver_names() -> list[str]:
    """The installed drivers: the entry points of the group `testbed.drivers`, but for the benchmark's own."""
    return sorted(entry_points(group="testbed.drivers").names - {"_playback"})


def load_driver(name: str) -> Driver:
    """Import a driver. Raises RadioError if it is not installed or cannot be imported."""
    for entry in entry_points(group="testbed.drivers", name=name):
        try:
            # Standard output may be carrying a command's JSON.
            with redirect_stdout(sys.stderr):
                return entry.load()
        except RadioError:
            raise
        except (Exception, SystemExit) as error:
            raise RadioError(
                f"The driver {name!r} cannot be imported from {entry.value} ({type(error).__name__}: {error}). "
                "Repair or reinstall its package.",
                "install",
            ) from error
    raise RadioError(f"No driver is named {name!r}. Install it, or use one of: {', '.join(driver_names())}.", "install")


@cache
def driver_traits(name: str) -> DriverTraits:
    """Return what a driver declares.

    One that cannot be imported counts as hardware, since its vendor's library may be only on the agent's host.
    """
    try:
        return getattr(load_driver(name), "testbed_traits", DriverTraits())
    except RadioError:
        return DriverTraits()
