"""The `simulation` section of a lab file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from testbed_drivers.fields import ANY_CASE, ONE_OR_MANY, Decibels, Degrees, Hertz, Seconds, Section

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
}


class Fault(Section):
    """`at` names antennas or radios."""

    kind: Annotated[str, ANY_CASE]
    at: Annotated[tuple[str, ...], ONE_OR_MANY, Field(min_length=1)]
    from_s: Seconds = Field(0.0, ge=0, le=1e6)
    level_db: Decibels | None = Field(None, ge=-100, le=100)
    offset_hz: Hertz | None = Field(None, ge=-1e9, le=1e9)
    bandwidth_hz: Hertz | None = Field(None, ge=0, le=1e10)
    late_s: Seconds | None = Field(None, ge=-1e-3, le=1e-3)
    phase_deg: Degrees | None = Field(None, ge=-360, le=360)

    def size(self, key: str) -> float:
        return FAULT_SIZES[self.kind][key] if getattr(self, key) is None else getattr(self, key)


class Simulation(Section):
    """The simulated world. `docs/simulator.md` gives each key's meaning."""

    seed: int = Field(1, ge=0)
    snr_db: Decibels = Field(25.0, ge=-40, le=200)
    link_level_dbfs: Decibels = Field(-30.0, ge=-120, le=20)

    channel: Annotated[Literal["multipath", "planar", "distributed", "loop"], ANY_CASE] = "multipath"
    delay_spread_s: Seconds = Field(50e-9, ge=0, le=1e-4)
    doppler_hz: Hertz = Field(0.0, ge=0, le=1e4)
    loop_asymmetry_db: Decibels = Field(-24.0, ge=-200, le=-6)

    s_parameters: str | None = None
    s_matrix: tuple[tuple[tuple[float, float], ...], ...] | None = None
    reflection_db: Decibels = Field(-20.0, ge=-200, le=-1)
    reflection_spread_db: Decibels = Field(-20.0, ge=-200, le=-3)

    gain_spread_db: Decibels = Field(1.0, ge=0, le=10)
    chain_delay_s: Seconds = Field(5e-9, ge=0, le=1e-5)
    ripple_deg: Degrees = Field(1.0, ge=0, le=15)
    latency_s: Seconds = Field(1.5e-6, ge=0, le=1e-3)
    skew_s: Seconds = Field(50e-9, ge=0, le=1e-4)

    drift_deg: Degrees = Field(16.0, ge=0, le=360)
    drift_time_s: Seconds = Field(14e-3, ge=1e-3, le=1e4)
    frequency_offset_hz: Hertz = Field(0.0, ge=0, le=1e5)

    converter_bits: int | None = Field(14, ge=2, le=24)
    dc_offset_dbfs: Decibels | None = Field(-50.0, le=0)
    image_rejection_db: Decibels | None = Field(45.0, ge=6)
    late_probability: float = Field(0.0, ge=0, le=1)
    faults: tuple[Fault, ...] = ()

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
