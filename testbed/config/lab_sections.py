"""The blocks inside a lab file. A key's docstring is its description in the JSON Schema."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from testbed.core.errors import choices_hint
from testbed.core.read_budget import MOST_ANTENNAS
from testbed.core.run_config import Limits
from testbed_drivers.fields import (
    ONE_OR_MANY,
    Decibels,
    Degrees,
    FewHertz,
    Hertz,
    Metres,
    Name,
    PathText,
    Percent,
    Section,
    Typed,
    Whole,
    any_case,
    whole_number,
)
from testbed_drivers.hardware.config import Hardware
from testbed_drivers.radio import driver_names, driver_traits

LARGEST_FFT = 8192
_UHD_SOURCES = ("external", "internal", "gpsdo", "mimo", "none")


def one_of(words: Callable[[], Sequence[str]]) -> Typed:
    """Annotates a str that is one of `words`, in any letter case."""
    typed = any_case(words)

    def parse(value: Any) -> Any:
        if not isinstance(word := typed.parse(value), str) or word in words():
            return word
        # An entry point's name may have capitals or underscores.
        for known in words():
            if typed.parse(known) == word:
                return known
        raise ValueError(f"{word!r} is not known. {choices_hint(word, words())}")

    return Typed(parse, typed.widen)


def _count_to_list(value: Any) -> Any:
    """`antennas: 4` stands for four antennas with nothing said about them."""
    if isinstance(value, list | tuple):
        return value
    count = whole_number(str(value))
    if not (isinstance(count, int) and 1 <= count <= MOST_ANTENNAS):
        raise ValueError(f"{value!r} is not a count. Give one from 1 to {MOST_ANTENNAS}, or a list.")
    return [{}] * count


def _few_enough(radios: Any) -> Any:
    """Limit the antenna count before any antenna is built, since a short file can ask for millions."""
    total = 0
    for radio in radios if isinstance(radios, list | tuple) else ():
        with suppress(ValueError):  # The radio's own key will say what is wrong.
            total += len(_count_to_list(radio.get("antennas"))) if isinstance(radio, dict) else 0
    if total > MOST_ANTENNAS:
        raise ValueError(f"These have {total:,} antennas in all. List at most {MOST_ANTENNAS:,}.")
    return radios


def _three_values(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("A position has three values, with points for decimals. Write it like [0, 0.04, 1.5].")
    return value


FEW_ENOUGH = BeforeValidator(_few_enough)
_OR_COUNT = {"type": ["array", "integer", "string"], "minimum": 1, "maximum": MOST_ANTENNAS, "pattern": r"^\+?[0-9]"}
Coordinate = Annotated[Metres, Field(ge=-1e5, le=1e5)]
Position = Annotated[tuple[Coordinate, Coordinate, Coordinate], BeforeValidator(_three_values)]
Gain = Annotated[Decibels, Field(ge=-100, le=100)]
# Finding the drivers reads every installed package's metadata, which is too slow to do for each radio.
DriverName = Annotated[str, one_of(cache(driver_names))]


class Antenna(Section):
    """One antenna of a radio."""

    name: Name | None = None
    """The antenna's name; RADIO.CHANNEL unless given."""
    channel: Whole | None = Field(None, ge=0, le=65535)
    """The radio's channel; its place in the list unless given."""
    position_m: Position | None = None
    """The antenna's position, as [x, y, z]."""


class Radio(Hardware):
    """Antennas that share a clock and an oscillator."""

    name: Name
    """A name that no other radio or user has."""
    driver: DriverName
    """uhd, soapy, sim, or another that is installed."""
    antennas: Annotated[
        tuple[Antenna, ...], Field(min_length=1), Typed(_count_to_list, lambda schema: schema | _OR_COUNT)
    ]
    """A count, or a list of {name, channel, position_m}."""
    position_m: Position | None = None
    """[x, y, z] of the first antenna."""
    tx_gain_db: Gain | None = None
    """Replaces the lab's tx_gain_db for this radio."""
    rx_gain_db: Gain | None = None
    """Replaces the lab's rx_gain_db for this radio."""
    max_tx_gain_db: Gain | None = None
    """Replaces the lab's max_tx_gain_db for this radio."""
    max_rx_gain_db: Gain | None = None
    """Replaces the lab's max_rx_gain_db for this radio."""
    agent: Annotated[Name, StringConstraints(max_length=60)] | None = None
    """The agent on the host that it is connected to; this host unless given."""

    @model_validator(mode="before")
    @classmethod
    def _sources_as_uhd_writes_them(cls, keys: Any) -> Any:
        """Put UHD's source names in lower case. SoapySDR's are left alone, as each device has its own spelling."""
        if not isinstance(keys, dict) or str(keys.get("driver")).strip().lower() != "uhd":
            return keys
        sources = {key: str(keys[key]).lower() for key in ("clock_source", "time_source") if keys.get(key)}
        return keys | {key: name for key, name in sources.items() if name in _UHD_SOURCES}

    @property
    def is_simulated(self) -> bool:
        """Whether its driver declares a simulated clock."""
        return driver_traits(self.driver).simulated_clock

    @property
    def is_placed(self) -> bool:
        return self.position_m is not None or all(antenna.position_m is not None for antenna in self.antennas)

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(n if antenna.channel is None else antenna.channel for n, antenna in enumerate(self.antennas))


class User(Radio):
    """Each of its antennas is a user of `testbed verify`. Only the schemes with users calibrate by it."""


class Ofdm(Section):
    """Either the first two keys, for NR, or the last three, for a free numerology."""

    subcarrier_spacing_hz: Hertz | None = Field(None, ge=15e3, le=120e3)
    """NR: 15, 30, 60 or 120 kHz."""
    resource_blocks: Whole | None = Field(None, ge=1, le=275)
    """NR: the number of resource blocks, of 12 subcarriers each."""
    fft_size: Whole | None = Field(None, ge=16, le=LARGEST_FFT)
    """Free numerology: samples of a symbol without its prefix."""
    subcarriers: Whole | None = Field(None, ge=8, le=LARGEST_FFT)
    """Free numerology: at most 90% of the FFT."""
    prefix_samples: Whole | None = Field(None, ge=1, le=LARGEST_FFT)
    """Free numerology: at most half of the FFT."""


class LabLimits(Section):
    """The limits within which a calibration passes."""

    phase_error_deg: Degrees = Field(Limits().phase_error_deg, gt=0, le=30)
    """The largest expected mean phase error of any antenna."""
    non_reciprocity_db: Decibels = Field(Limits().non_reciprocity_db, ge=-100, le=-6)
    """The largest held-out residual beyond the noise."""
    snr_db: Decibels = Field(Limits().snr_db, ge=-10, le=60)
    """Each antenna needs one link with this SNR in both directions."""
    frequency_offset_hz: FewHertz = Field(Limits().frequency_offset_hz, gt=0, le=1e6)
    """The most that a radio's carrier may be off from the others'."""
    efficiency_loss_percent: Percent = Field(Limits().efficiency_loss_percent, gt=0, le=30)
    """The most that `testbed verify` may lose against the ideal."""


class Network(Section):
    """Addresses and keys for several hosts. Paths are relative to the lab file's folder."""

    listen: PathText | None = None
    """Where agents connect, such as tcp://HOST:5560."""
    workers: PathText | None = None
    """Where further workers connect."""
    key: PathText | None = None
    """The controller's .key_secret file."""
    allowed_keys: Annotated[tuple[PathText, ...], Field(max_length=4096), ONE_OR_MANY] = ()
    """The .key files of those who may connect."""
