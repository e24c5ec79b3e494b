"""A lab file's contents. A key's docstring is its description in the JSON Schema."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from testbed.config.driver_options import BUILT_IN_SIMULATOR, checked_options
from testbed.config.lab_checks import check_coupling, check_faults, check_radios
from testbed.config.lab_sections import (
    FEW_ENOUGH,
    Antenna,
    DriverName,
    Gain,
    LabLimits,
    Network,
    Ofdm,
    Radio,
    User,
    one_of,
)
from testbed.core.errors import LabError, choices_hint
from testbed.core.estimator_registry import known_names
from testbed.core.read_budget import MOST_ANTENNAS
from testbed.core.run_config import DEFAULT_ESTIMATOR, SMOOTHINGS, Limits, Method
from testbed_drivers.fields import (
    ONE_OR_MANY,
    Decibels,
    Degrees,
    Gigabytes,
    Hertz,
    LongTime,
    Metres,
    Name,
    PathText,
    Rate,
    Seconds,
    Section,
    Whole,
    any_case,
)
from testbed_drivers.hardware.config import Hardware
from testbed_drivers.radio import RadioRequest, driver_traits
from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.propagation import SPEED_OF_LIGHT_M_S

__all__ = [
    "MOST_ANTENNAS",
    "SCHEMES_WITH_USERS",
    "SCHEME_KEYS",
    "Antenna",
    "Lab",
    "LabLimits",
    "Network",
    "Ofdm",
    "Radio",
    "User",
]

# Each scheme, and the keys that only some schemes take.
SCHEME_KEYS: dict[str, tuple[str, ...]] = {
    "grouped": ("groups", "grouping"),
    "round-robin": (),
    "star": (),
    "daisy-chain": (),
    "pairs": (),
    "neighbours": ("neighbour_db", "reuse_db"),
    "clusters": ("cluster_antennas", "grouping", "reuse_db"),
    "fast": ("grouping",),
    "avalanche": ("grouping",),
    "simultaneous": ("groups", "grouping", "pilots"),
    "loop": (),
    "user-assisted": ("coupling", "subbands", "feedback_bits"),
    "round-trip": ("coupling", "subbands"),
    "auto": ("air_time_s",),
}
SCHEMES_WITH_USERS = ("user-assisted", "round-trip")
_USUAL_ROUNDS_AHEAD, _MOST_ROUNDS_AHEAD = 4, 512
# Besides `lead_s`, a round is on order for up to this long, while it is captured and solved.
_ROUND_IN_HAND_S = 0.15
_OPTIONS = tuple(dict.fromkeys(key for keys in SCHEME_KEYS.values() for key in keys))


def _groups(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("Give a count of 2 or more, or lists of names like [[ru1, ru3], [ru2, ru4]].") from None


def _coupling(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("Use auto, none, full, or the distance within which antennas couple, like 6 cm.") from None


Coupling = Annotated[
    Annotated[Literal["auto", "none", "full"], any_case()] | Annotated[Metres, Field(ge=0, le=1e5)],
    WrapValidator(_coupling),
]
Groups = Annotated[tuple[tuple[Name, ...], ...] | Annotated[Whole, Field(ge=2, le=10**6)], WrapValidator(_groups)]


class Lab(Section):
    """An array of radios, and how to calibrate it."""

    carrier_hz: Hertz = Field(ge=1e6, le=1e12)
    """The carrier of every radio, such as 3.5 GHz."""
    sample_rate_hz: Rate = Field(ge=1e4, le=1e10)
    """The sample rate of every radio, such as 30.72 MS/s."""
    tx_gain_db: Gain | None = None
    """The transmit gain, on the radio's own scale, for radios that do not set their own."""
    rx_gain_db: Gain | None = None
    """The receive gain, on the radio's own scale, for radios that do not set their own."""
    max_tx_gain_db: Gain | None = None
    """The highest transmit gain for `testbed check --find-gains` and `set_gains`; tx_gain_db unless given."""
    max_rx_gain_db: Gain | None = None
    """The highest receive gain for `testbed check --find-gains` and `set_gains`; the radio's maximum unless given."""
    min_carrier_hz: Hertz | None = Field(None, ge=1e6, le=1e12)
    """The lowest carrier that `testbed.Array.tune` accepts."""
    max_carrier_hz: Hertz | None = Field(None, ge=1e6, le=1e12)
    """The highest carrier that `testbed.Array.tune` accepts."""
    radios: Annotated[tuple[Radio, ...], Field(min_length=1), FEW_ENOUGH]
    """The array, of 2 to 1,024 antennas."""
    users: Annotated[tuple[User, ...], FEW_ENOUGH] = ()
    """More radios. Each antenna is a user of `testbed verify`, and of the schemes for coupled arrays."""
    ofdm: Ofdm
    """The grid of the pilots: NR, or a free numerology."""

    scheme: Annotated[str, one_of(lambda: tuple(SCHEME_KEYS))] = "grouped"
    """Which antennas send in each turn. `testbed plan` compares the schemes, and auto picks one."""
    groups: Groups | None = None
    """The groups of antennas: a count, or lists of the names of radios or antennas."""
    grouping: Annotated[Literal["interleaved", "adjacent", "genetic", "best"], any_case()] | None = None
    """How antennas are assigned to groups."""
    pilots: Annotated[tuple[Annotated[Whole, Field(ge=1, le=MOST_ANTENNAS)], ...], ONE_OR_MANY] | None = None
    """simultaneous: the turns of each group, as one number or a list."""
    neighbour_db: Decibels | None = Field(None, ge=0, le=100)
    """neighbours: how far below an antenna's best link a neighbour's may be."""
    reuse_db: Decibels | None = Field(None, ge=0, le=200)
    """How far below the wanted signal others must be to share its turn."""
    cluster_antennas: Whole | None = Field(None, ge=2, le=10**6)
    """clusters: the most antennas in one cluster."""
    air_time_s: Seconds | None = Field(None, gt=0, le=60)
    """auto: the longest round; half the period unless given."""
    coupling: Coupling | None = None
    """Which antennas couple: auto, none, full, or those within a distance such as 6 cm."""
    subbands: Whole | None = Field(None, ge=1, le=64)
    """The number of sub-bands for which users report their channel."""
    feedback_bits: Whole | None = Field(None, ge=2, le=24)
    """The bits for each real value that a user reports; exact unless given."""
    measured_links: PathText | None = None
    """A file from `testbed check --out`, for the planner."""
    period_s: Seconds = Field(10e-3, gt=0, le=60)
    """The time from one round to the next, such as 10 ms. In NR, a whole number of frames."""
    full_every: Whole = Field(1, ge=1, le=1000)
    """One round in this many is full, and the rest only track phase."""
    rounds_ahead: Whole | None = Field(None, ge=1, le=_MOST_ROUNDS_AHEAD)
    """The most rounds that are queued or being processed at once; by default, enough for every period."""
    rounds: Whole = Field(100, ge=0, le=10**12)
    """How many rounds to run; 0 runs until Ctrl-C."""
    duration: LongTime | None = Field(None, gt=0, le=1e9)
    """How long `testbed run` runs, such as 8 h, in place of a number of rounds."""
    record: Annotated[Literal["all", "results", "none"], any_case()] | None = None
    """What `testbed run` keeps of each round, in the compact format: its IQ and result, its result, or nothing."""
    max_gb: Gigabytes | None = Field(None, gt=0, le=1e9)
    """The largest size of the folder of `testbed run`. It keeps the newest rounds, and those around faults."""
    log: PathText | None = None
    """A file to which `testbed run` appends its events."""
    lead_s: Seconds = Field(0.1, ge=1e-3, le=1)
    """How long before its start a round is sent to real radios."""
    handover_s: Seconds | None = Field(None, ge=1e-4, le=1)
    """How long before its start a user's burst is handed to the radios; measured unless given."""
    frame: Annotated[str, AfterValidator(str.upper), Field(json_schema_extra={"pattern": "^[DdUu]*[Ss][DdUu]*$"})] = (
        "DDDSU"
    )
    """A letter for each slot of 14 symbols: D, U and one S, in which pilots begin."""
    guard_symbols: Whole | None = Field(None, ge=0, le=140)
    """The silent OFDM symbols between turns."""
    receive_advance_s: Seconds | None = Field(None, ge=0, le=10)
    """How early the fixed receive window opens."""

    estimator: Annotated[str, one_of(known_names)] = DEFAULT_ESTIMATOR
    """The method that estimates the coefficients from the measured links."""
    smooth: Annotated[str, one_of(lambda: SMOOTHINGS)] = "none"
    """How to pool the subcarriers; none solves each by itself."""
    reference: Name | None = None
    """The antenna whose coefficient is 1; the first unless given."""
    average_rounds: Whole = Field(8, ge=1, le=10**9)
    """The length of the running average, in rounds; 1 disables it."""
    error_floor_deg: Annotated[tuple[Annotated[Degrees, Field(ge=0, le=180)], ...], ONE_OR_MANY] | None = None
    """An error that `testbed check` has measured, to add to the error bars: one number, or one for each antenna."""
    limits: LabLimits = LabLimits.model_validate({})
    """The limits that decide the verdict."""
    publish: PathText | None = None
    """Where subscribers connect, such as tcp://127.0.0.1:5570."""
    network: Network = Network()
    """Addresses and keys for several hosts."""

    simulation: Simulation = Simulation.model_validate({})
    """The settings of the sim driver. Another simulated driver is given only the seed."""
    driver_options: dict[DriverName, dict[str, Any]] = Field(default_factory=dict)
    """The settings of drivers from other packages: a block of keys under each driver's name."""

    @property
    def antenna_names(self) -> tuple[str, ...]:
        return tuple(
            antenna.name or f"{radio.name}.{channel}"
            for radio in self.radios
            for antenna, channel in zip(radio.antennas, radio.channels, strict=True)
        )

    @property
    def antenna_radio(self) -> tuple[int, ...]:
        return tuple(index for index, radio in enumerate(self.radios) for _ in radio.antennas)

    @property
    def is_simulated(self) -> bool:
        """Whether every radio's driver declares a simulated clock."""
        return all(radio.is_simulated for radio in self.radios)

    @property
    def most_rounds_ahead(self) -> int:
        """`rounds_ahead`, or its default. Simulated radios wait, and a round trip's echo lags by this many rounds."""
        if self.rounds_ahead is not None or self.is_simulated or self.scheme == "round-trip":
            return self.rounds_ahead or _USUAL_ROUNDS_AHEAD
        needed = math.ceil((self.lead_s + _ROUND_IN_HAND_S) / self.period_s)
        return min(max(needed, _USUAL_ROUNDS_AHEAD), _MOST_ROUNDS_AHEAD)

    @property
    def uses_built_in_simulator(self) -> bool:
        """Whether the `simulation` section describes the radios, so that their true coefficients are known."""
        return all(radio.driver == BUILT_IN_SIMULATOR for radio in self.radios)

    def options_for(self, driver: str) -> dict[str, Any]:
        """Return the options that a driver is opened with. Raises LabError if it refuses them."""
        options = checked_options(driver, self.driver_options.get(driver, {}))
        if driver == BUILT_IN_SIMULATOR:
            return self.simulation.model_dump()
        return options | {"seed": self.simulation.seed} if driver_traits(driver).simulated_clock else options

    def with_scheme(self, scheme: str, **keys: Any) -> "Lab":
        """Return the same lab with another scheme, and without the keys of the present scheme."""
        return self.model_copy(update=dict.fromkeys(_OPTIONS) | {"scheme": scheme} | keys)

    def with_users(self) -> "Lab":
        """Return the lab with its users appended to its radios."""
        return self.model_copy(update={"radios": self.radios + self.users, "users": ()})

    def taking_part(self) -> "Lab":
        """Return the lab whose radios are all those that its scheme uses, which for some schemes include the users."""
        return self.with_users() if self.scheme in SCHEMES_WITH_USERS else self

    @property
    def array_antennas(self) -> int:
        return sum(len(radio.antennas) for radio in self.radios if not isinstance(radio, User))

    def gain_db(self, radio: Radio, key: str) -> float | None:
        """Return the value of one of the four gain keys: the radio's own, or else the lab's."""
        return getattr(self if getattr(radio, key) is None else radio, key)

    def check(self) -> None:
        """Raise LabError where keys that are each valid contradict one another."""
        check_radios(self.with_users())
        for driver in dict.fromkeys([*self.driver_options, *(radio.driver for radio in self.radios + self.users)]):
            checked_options(driver, self.driver_options.get(driver, {}))
        check_faults(self)
        if not (self.min_carrier_hz or 0) <= self.carrier_hz <= (self.max_carrier_hz or math.inf):
            raise LabError(("carrier_hz",), "It lies outside min_carrier_hz to max_carrier_hz. Change it, or them.")
        check_coupling(self)
        names = self.antenna_names[: self.array_antennas]
        if not 2 <= len(names) <= MOST_ANTENNAS:
            raise LabError(
                ("radios",),
                f"Coefficients come from links between antennas, and this array has {len(names)}. "
                f"List from 2 to {MOST_ANTENNAS} antennas.",
            )
        if self.reference is not None and self.reference not in names:
            raise LabError(
                ("reference",),
                f"No antenna is named {self.reference!r}. {choices_hint(self.reference, names)}",
            )
        if self.error_floor_deg is not None and self.scheme in SCHEMES_WITH_USERS:
            raise LabError(("error_floor_deg",), f"The {self.scheme} scheme takes no error floor. Remove this key.")
        if self.error_floor_deg is not None and len(self.error_floor_deg) not in (1, len(names)):
            raise LabError(("error_floor_deg",), f"Give one number, or one for each of the {len(names)} antennas.")
        for key in _OPTIONS:
            if getattr(self, key) is not None and key not in SCHEME_KEYS[self.scheme]:
                takers = " or ".join(scheme for scheme, keys in SCHEME_KEYS.items() if key in keys)
                raise LabError((key,), f"The {self.scheme} scheme has no {key}. Remove it, or use scheme: {takers}.")
        if self.grouping is not None and isinstance(self.groups, tuple):
            raise LabError(("grouping",), "The groups are listed by name. Remove this key, or make groups a count.")

    def method(self) -> Method:
        floor_deg = self.error_floor_deg or ()
        return Method(
            estimator=self.estimator,
            smooth=self.smooth,
            reference=0 if self.reference is None else self.antenna_names.index(self.reference),
            average_rounds=self.average_rounds,
            limits=Limits(**self.limits.model_dump()),
            coupling_m=self._coupling_m(),
            subbands=self.subbands or Method().subbands,
            feedback_bits=self.feedback_bits,
            error_floor_deg=floor_deg * self.array_antennas if len(floor_deg) == 1 else floor_deg,
        )

    def _coupling_m(self) -> float | None:
        if self.coupling == "full":
            return math.hypot(*np.ptp(self.position_m[: self.array_antennas], axis=0)) or 1.0
        return self.coupling if isinstance(self.coupling, float) else 0.0 if self.coupling == "none" else None

    @property
    def position_m(self) -> tuple[tuple[float, float, float], ...]:
        """Each antenna's position. By default they lie half a wavelength apart along x, one radio to a row."""
        step_m = SPEED_OF_LIGHT_M_S / self.carrier_hz / 2
        places = []
        for row, radio in enumerate(self.radios):
            x, y, z = radio.position_m or (0.0, row * step_m, 0.0)
            places += [antenna.position_m or (x + n * step_m, y, z) for n, antenna in enumerate(radio.antennas)]
        return tuple(places)

    def requests(self, bandwidth_hz: float) -> tuple[RadioRequest, ...]:
        places, names = iter(self.position_m), iter(self.antenna_names)
        return tuple(
            RadioRequest(
                name=radio.name,
                driver=radio.driver,
                channels=radio.channels,
                position_m=tuple(next(places) for _ in radio.antennas),
                carrier_hz=self.carrier_hz,
                sample_rate_hz=self.sample_rate_hz,
                bandwidth_hz=bandwidth_hz,
                tx_gain_db=self.gain_db(radio, "tx_gain_db") or 0.0,
                rx_gain_db=self.gain_db(radio, "rx_gain_db") or 0.0,
                hardware=radio.model_dump(include=set(Hardware.model_fields)),
                antennas=tuple(next(names) for _ in radio.antennas),
                is_user=isinstance(radio, User),
            )
            for radio in self.radios
        )
