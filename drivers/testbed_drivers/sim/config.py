"""The `simulation` section of a lab file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, ValidationInfo, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from testbed_drivers.fields import (
    ONE_OR_MANY,
    Decibels,
    Degrees,
    FewHertz,
    Hertz,
    Name,
    Number,
    PathText,
    Percent,
    Seconds,
    Section,
    Whole,
    any_case,
    word_or_file,
)
from testbed_drivers.sim.given_paths import GivenPaths
from testbed_drivers.sim.tdl import TDL

CHANNELS = ("multipath", "planar", "distributed", "loop", *TDL)
# Each kind of fault, with the keys that it takes and their defaults.
FAULT_SIZES: dict[str, dict[str, float]] = {
    "dead-transmitter": {},
    "dead-receiver": {},
    "swapped-cables": {},
    "clipping": {"level_db": 30},
    "low-snr": {"level_db": -32},
    "interference": {"level_db": 0, "offset_hz": 1e6, "bandwidth_hz": 500e3},
    "timing": {"late_s": 30e-6},
    "unlocked-reference": {"offset_hz": 1e3},
    "phase-jump": {"phase_deg": 120},
    "disconnected": {},
    "not-reciprocal": {"level_db": 0},
    "tx-clipping": {"level_db": -6},
    "late-transmitter": {"late_s": 50e-6},
    "swapped-iq": {},
    "frozen-capture": {},
    "board-leakage": {"level_db": -10},
    "late-multipath": {"level_db": -10, "late_s": 10e-6},
    "phase-flip": {"phase_deg": 180, "probability": 1, "every_s": 10e-3},
    "sample-slip": {"samples": 1, "probability": 1, "every_s": 10e-3},
}
# The keys that `hardware` sets. The sizes are assumed from data sheets; none was measured.
_B210: dict[str, float] = {
    "settling_s": 3.5e-6,
    "recovery_s": 3.5e-6,
    "phase_noise_deg": 0.7,
    "saturation_db": 14,
    "board_leakage_db": -30,
    "transmit_delay_samples": 24,
    "chain_drift_deg_per_s": 0.05,
    "spur_dbfs": -70,
}
# An X310 has a daughterboard for each channel, and a UBX's amplifier is slower.
PRESETS = {"b210": _B210, "x310": _B210 | {"settling_s": 5e-6, "board_leakage_db": -40}}
# Far above any passive array, and far below what overflows.
_Part = Annotated[Number, Field(ge=-1e3, le=1e3)]


class Fault(Section):
    """A fault to inject, to see what the findings say."""

    kind: Annotated[str, any_case(FAULT_SIZES.keys)]
    """What is wrong."""
    at: Annotated[tuple[Name, ...], Field(min_length=1), ONE_OR_MANY]
    """The names of antennas or radios."""
    from_s: Seconds = Field(0.0, ge=0, le=1e6)
    """When it begins."""
    until_s: Seconds | None = Field(None, gt=0, le=1e6)
    """When it ends; never unless given."""
    level_db: Decibels | None = Field(None, ge=-100, le=100)
    """The size of clipping, low-snr, interference, not-reciprocal, tx-clipping, board-leakage or late-multipath."""
    offset_hz: Hertz | None = Field(None, ge=-1e9, le=1e9)
    """The offset from the carrier of the interference, or of the radio with the unlocked reference."""
    bandwidth_hz: Hertz | None = Field(None, ge=0, le=1e10)
    """The bandwidth of the interference."""
    late_s: Seconds | None = Field(None, ge=-1e-3, le=1e-3)
    """How late a radio with a timing fault is, or a late-transmitter, or the echo of late-multipath."""
    phase_deg: Degrees | None = Field(None, ge=-360, le=360)
    """The size of a phase-jump or a phase-flip."""
    samples: Whole | None = Field(None, ge=-1000, le=1000)
    """How many samples late a sample-slip makes the receiver."""
    probability: Number | None = Field(None, ge=0, le=1)
    """The probability that a phase-flip or a sample-slip holds in each interval of every_s. At 1 it happens once."""
    every_s: Seconds | None = Field(None, ge=1e-6, le=1e6)
    """How often a phase-flip or a sample-slip is drawn anew, counted from from_s."""

    @field_validator("until_s")
    @classmethod
    def _ends_after_it_begins(cls, until_s: float | None, info: ValidationInfo) -> float | None:
        if until_s is not None and until_s <= info.data.get("from_s", 0):
            raise ValueError("The fault would end before it begins. Give a time after from_s.")
        return until_s

    @property
    def end_s(self) -> float:
        return math.inf if self.until_s is None else self.until_s

    def holds(self, time_s: float) -> bool:
        return self.from_s <= time_s < self.end_s

    def size(self, key: str) -> float:
        return FAULT_SIZES[self.kind][key] if getattr(self, key) is None else getattr(self, key)


class Simulation(Section):
    """The simulated world. `docs/simulator.md` gives each key's meaning."""

    seed: Whole = Field(1, ge=0)
    """The random seed. The same seed gives the same samples."""
    snr_db: Decibels = Field(25.0, ge=-40, le=200)
    """The SNR of the strongest link between two radios, in the occupied band."""
    link_level_dbfs: Decibels = Field(-30.0, ge=-120, le=20)
    """A link's level at the converter, at 0 dB gains."""

    channel: Annotated[PathText, word_or_file(CHANNELS, ".npz")] = "multipath"
    """The model of the air between antennas, or an .npz file of each link's paths."""
    given_paths: SkipJsonSchema[GivenPaths | None] = Field(None, repr=False)
    """The paths of that file. The reader fills it in, and a lab file cannot."""
    rice_factor_db: Decibels | None = Field(None, ge=-100, le=100)
    """Adds a line of sight to every fading link, this much stronger than all its other paths together."""
    delay_spread_s: Seconds = Field(50e-9, ge=0, le=1e-4)
    """The root mean square spread of the paths."""
    doppler_hz: FewHertz = Field(0.0, ge=0, le=1e4)
    """The largest Doppler shift of a path."""
    loop_asymmetry_db: Decibels = Field(-24.0, ge=-200, le=-6)
    """loop: how far its two directions differ."""

    s_parameters: PathText | None = None
    """dipoles, or a Touchstone file."""
    s_matrix: tuple[tuple[tuple[_Part, _Part], ...], ...] | None = None
    """The S-parameters at the carrier, as rows of [real, imaginary]."""
    reflection_db: Decibels = Field(-20.0, ge=-200, le=-1)
    """The mean reflection coefficient of a chain."""
    reflection_spread_db: Decibels = Field(-20.0, ge=-200, le=-3)
    """The variance of the chains' reflection coefficients."""

    gain_spread_db: Decibels = Field(1.0, ge=0, le=10)
    """How far the chains' gains differ."""
    chain_delay_s: Seconds = Field(5e-9, ge=0, le=1e-5)
    """How far the chains' delays differ."""
    ripple_deg: Degrees = Field(1.0, ge=0, le=15)
    """The chains' ripple across the band."""
    gain_step_deg: Degrees = Field(0.5, ge=0, le=30)
    """The RMS change of a chain's phase for each dB by which its gain is changed after opening."""
    latency_s: Seconds = Field(1.5e-6, ge=0, le=1e-3)
    """The delay from sending a sample to receiving it, on every link."""
    skew_s: Seconds = Field(50e-9, ge=0, le=1e-4)
    """The largest time offset of a radio's clock."""

    drift_deg: Degrees = Field(16.0, ge=0, le=360)
    """The RMS phase drift between the coefficients of two radios."""
    drift_time_s: Seconds = Field(14e-3, ge=1e-3, le=1e4)
    """The time constant of that drift."""
    frequency_offset_hz: FewHertz = Field(0.0, ge=0, le=1e5)
    """The largest carrier frequency offset (CFO) of a radio."""

    converter_bits: Whole | None = Field(14, ge=2, le=24)
    """The resolution of the converters; null for ideal ones."""
    dc_offset_dbfs: Decibels | None = Field(-50.0, le=0)
    """The mixers' DC offset; null for none."""
    image_rejection_db: Decibels | None = Field(45.0, ge=6)
    """The mixers' image rejection, which sets their IQ imbalance; null for none."""

    hardware: Annotated[Literal["b210", "x310"], any_case()] | None = None
    """Sets a transceiver's effects to sizes that are assumed, not measured. Keys given beside it win."""
    settling_s: Seconds = Field(0.0, ge=0, le=1e-3)
    """The time constant of a transmitter's transient at the start of a burst; 0 for none."""
    recovery_s: Seconds = Field(0.0, ge=0, le=1e-3)
    """The time constant of a receiver's transient after its own burst; 0 for none."""
    transient_percent: Percent = Field(40.0, ge=0, le=100)
    """How much of the amplitude is missing when either transient begins."""
    transient_deg: Degrees = Field(15.0, ge=-180, le=180)
    """How far the phase is off when either transient begins."""
    phase_noise_deg: Degrees = Field(0.0, ge=0, le=90)
    """The RMS phase noise of each radio's transmit synthesiser, and of its receive synthesiser."""
    loop_bandwidth_hz: Hertz = Field(100e3, ge=10, le=1e8)
    """The synthesisers' loop bandwidth, inside which the phase noise is flat."""
    saturation_db: Decibels | None = Field(None, ge=-40, le=200)
    """The amplifiers' saturation power over the pilots' power at 0 dB transmit gain; null for linear amplifiers."""
    am_pm_deg: Degrees = Field(10.0, ge=-90, le=90)
    """An amplifier's phase shift when its input reaches saturation."""
    board_leakage_db: Decibels | None = Field(None, ge=-200, le=40)
    """The leakage between a radio's channels that passes no antenna, against their link; null for none."""
    transmit_delay_samples: Whole = Field(0, ge=0, le=10_000)
    """How late a burst reaches the switch, which cuts off what the radio's burst_padding_samples do not cover."""
    chain_drift_deg_per_s: Number = Field(0.0, ge=0, le=1e3)
    """The RMS rate of each chain's own thermal phase drift."""
    spur_dbfs: Decibels | None = Field(None, ge=-200, le=0)
    """The level of a tone in every receiver; null for none."""
    spur_offset_hz: Hertz | None = Field(None, ge=-1e9, le=1e9)
    """The spur's offset from the carrier; null to draw one in the occupied band for each radio."""
    wifi_probability: Number = Field(0.0, ge=0, le=1)
    """The probability that a Wi-Fi packet falls in a round."""
    wifi_level_db: Decibels = Field(10.0, ge=-100, le=100)
    """A packet's mean power in the occupied band, against the strongest link."""
    wifi_duration_s: Seconds = Field(300e-6, gt=0, le=10e-3)
    """The length of a packet."""

    late_probability: Number = Field(0.0, ge=0, le=1)
    """The probability that a radio is late for a round."""
    host_latency_s: Seconds = Field(2e-3, ge=0, le=1)
    """The time from the end of a round until the bursts of a `testbed.Array` can use its calibration."""
    faults: Annotated[tuple[Fault, ...], Field(max_length=4096)] = ()
    """Faults to inject, to see what the findings say."""

    @model_validator(mode="wrap")
    @classmethod
    def _with_preset(cls, written: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        section = validate(written)
        return (
            validate(PRESETS[section.hardware] | written) if section.hardware and isinstance(written, dict) else section
        )

    @property
    def has_dipoles(self) -> bool:
        return (self.s_parameters or "").strip().lower() == "dipoles"


# Leaves a world that is linear and holds still: chains, skew, multipath and noise.
IMPAIRMENTS_OFF: dict[str, Any] = {
    "drift_deg": 0,
    "converter_bits": None,
    "dc_offset_dbfs": None,
    "image_rejection_db": None,
}
