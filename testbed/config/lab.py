"""A lab file's contents. A key's docstring is its description in the JSON Schema."""

import math
from collections.abc import Hashable, Iterable
from typing import Annotated, Any, Literal, NoReturn

import numpy as np
from pydantic import AfterValidator, Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from testbed.config.estimator_names import estimator_names
from testbed.config.lab_sections import (
    FEW_ENOUGH,
    Antenna,
    Gain,
    LabLimits,
    Network,
    Ofdm,
    Radio,
    User,
    one_of,
)
from testbed.core.errors import LabError, choices_hint
from testbed.core.read_budget import MOST_ANTENNAS
from testbed.core.run_config import DEFAULT_ESTIMATOR, SMOOTHINGS, Limits, Method
from testbed_drivers.fields import (
    ONE_OR_MANY,
    Decibels,
    Hertz,
    Metres,
    Name,
    PathText,
    Rate,
    Seconds,
    Section,
    Whole,
    any_case,
)
from testbed_drivers.hardware.config import Hardware, parse_args
from testbed_drivers.radio import RadioRequest
from testbed_drivers.sim.config import FAULT_SIZES, Simulation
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

# A measured array may seem a little more than passive.
_MOST_SCATTERED = 1.03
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
    """On the radio's own scale, for radios that do not set their own."""
    rx_gain_db: Gain | None = None
    """On the radio's own scale, for radios that do not set their own."""
    max_tx_gain_db: Gain | None = None
    """The most that `testbed check --find-gains` tries; tx_gain_db unless given."""
    max_rx_gain_db: Gain | None = None
    """The most that `testbed check --find-gains` tries; the radio's most unless given."""
    radios: Annotated[tuple[Radio, ...], Field(min_length=1), FEW_ENOUGH]
    """The array, of 2 to 1,024 antennas."""
    users: Annotated[tuple[User, ...], FEW_ENOUGH] = ()
    """More radios. Each antenna is a user of `testbed verify`, and of the schemes for coupled arrays."""
    ofdm: Ofdm
    """The grid of the pilots: NR, or a free numerology."""

    scheme: Annotated[str, one_of(lambda: tuple(SCHEME_KEYS))] = "grouped"
    """Who sends when. `testbed plan` compares them, and auto picks one."""
    groups: Groups | None = None
    """A count, or lists of the names of radios or antennas."""
    grouping: Annotated[Literal["interleaved", "adjacent", "genetic", "best"], any_case()] | None = None
    """How antennas are dealt into groups."""
    pilots: Annotated[tuple[Annotated[Whole, Field(ge=1, le=MOST_ANTENNAS)], ...], ONE_OR_MANY] | None = None
    """simultaneous: the turns of each group, as one number or a list."""
    neighbour_db: Decibels | None = Field(None, ge=0, le=100)
    """neighbours: how far below an antenna's best link a neighbour's may be."""
    reuse_db: Decibels | None = Field(None, ge=0, le=200)
    """How far below the wanted signal others must be to share its turn."""
    cluster_antennas: Whole | None = Field(None, ge=2, le=10**6)
    """clusters: the most antennas in one."""
    air_time_s: Seconds | None = Field(None, gt=0, le=60)
    """auto: the longest round; half the period unless given."""
    coupling: Coupling | None = None
    """Which antennas couple: auto, none, full, or those within a distance such as 6 cm."""
    subbands: Whole | None = Field(None, ge=1, le=64)
    """The parts of the band in which users report."""
    feedback_bits: Whole | None = Field(None, ge=2, le=24)
    """Of each real value that a user reports; exact unless given."""
    measured_links: PathText | None = None
    """A file from `testbed check --out`, for the planner."""
    period_s: Seconds = Field(10e-3, gt=0, le=60)
    """From round to round, such as 10 ms. In NR, a whole number of frames."""
    full_every: Whole = Field(1, ge=1, le=1000)
    """One round in this many is full, and the rest only track phase."""
    rounds_ahead: Whole = Field(4, ge=1, le=64)
    """The most rounds that are on order at once."""
    rounds: Whole = Field(100, ge=0, le=10**12)
    """How many to run; 0 runs until Ctrl-C."""
    lead_s: Seconds = Field(0.1, ge=1e-3, le=1)
    """How far ahead rounds are ordered on real radios."""
    frame: Annotated[str, AfterValidator(str.upper), Field(json_schema_extra={"pattern": "^[DdUu]*[Ss][DdUu]*$"})] = (
        "DDDSU"
    )
    """A letter for each slot of 14 symbols: D, U and one S, in which pilots begin."""
    guard_symbols: Whole | None = Field(None, ge=0, le=140)
    """Silence between turns."""
    receive_advance_s: Seconds | None = Field(None, ge=0, le=10)
    """How early the fixed receive window opens."""

    estimator: Annotated[str, one_of(estimator_names)] = DEFAULT_ESTIMATOR
    """The method that turns links into coefficients."""
    smooth: Annotated[str, one_of(lambda: SMOOTHINGS)] = "none"
    """How to pool the subcarriers; none solves each by itself."""
    reference: Name | None = None
    """The antenna whose coefficient is 1; the first unless given."""
    average_rounds: Whole = Field(8, ge=1, le=10**9)
    """Depth of the running average; 1 turns it off."""
    limits: LabLimits = LabLimits.model_validate({})
    """The figures that decide the verdict."""
    publish: PathText | None = None
    """Where subscribers connect, such as tcp://127.0.0.1:5570."""
    network: Network = Network()
    """Addresses and keys for several hosts."""

    simulation: Simulation = Simulation.model_validate({})
    """The world of the sim driver."""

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
        return all(radio.driver == "sim" for radio in self.radios)

    def with_scheme(self, scheme: str, **keys: Any) -> "Lab":
        """The same array under another scheme, with none of this one's keys."""
        return self.model_copy(update=dict.fromkeys(_OPTIONS) | {"scheme": scheme} | keys)

    def with_users(self) -> "Lab":
        """With the users as its last radios."""
        return self.model_copy(update={"radios": self.radios + self.users, "users": ()})

    def taking_part(self) -> "Lab":
        """With all the radios that its scheme puts on the air."""
        return self.with_users() if self.scheme in SCHEMES_WITH_USERS else self

    @property
    def array_antennas(self) -> int:
        return sum(len(radio.antennas) for radio in self.radios if not isinstance(radio, User))

    def gain_db(self, radio: Radio, key: str) -> float | None:
        """One of the four gain keys: the radio's own, or else the lab's."""
        return getattr(self if getattr(radio, key) is None else radio, key)

    def check(self) -> None:
        """Raise LabError where keys that are each valid contradict one another."""
        self.with_users()._check_radios()
        self._check_faults()
        self._check_coupling()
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
        for key in _OPTIONS:
            if getattr(self, key) is not None and key not in SCHEME_KEYS[self.scheme]:
                takers = " or ".join(scheme for scheme, keys in SCHEME_KEYS.items() if key in keys)
                raise LabError((key,), f"The {self.scheme} scheme has no {key}. Remove it, or use scheme: {takers}.")
        if self.grouping is not None and isinstance(self.groups, tuple):
            raise LabError(("grouping",), "The groups are listed by name. Remove this key, or make groups a count.")

    def _key_of(self, radio: int) -> tuple[str, int]:
        array = sum(not isinstance(own, User) for own in self.radios)
        return ("radios", radio) if radio < array else ("users", radio - array)

    def _check_radios(self) -> None:
        if (index := _first_repeat([radio.name for radio in self.radios])) is not None:
            raise LabError((*self._key_of(index), "name"), "Two radios have this name. Give each its own.")
        for index, radio in enumerate(self.radios):
            if _first_repeat(radio.channels) is not None:
                raise LabError(
                    (*self._key_of(index), "antennas"), "Two antennas are on one channel. Give each its own."
                )
            if radio.driver == "sim" and self.simulation.channel == "distributed" and not radio.is_placed:
                raise LabError(
                    self._key_of(index), "The distributed channel needs positions. Add position_m: [x, y, z]."
                )
            self._check_radio(index, radio)
        devices = ((frozenset(parse_args(radio.args).items()), radio.agent) for radio in self.radios)
        if not self.is_simulated and (index := _first_repeat(devices)) is not None:
            raise LabError(
                (*self._key_of(index), "args"),
                "Another radio has the same args. Give each its serial number or address.",
            )
        names = self.antenna_names
        if (index := _first_repeat(names)) is not None:
            raise LabError(
                (*self._key_of(self.antenna_radio[index]), "antennas"),
                f"Two antennas are named {names[index]!r}. Give each its own name.",
            )

    def _check_coupling(self) -> None:
        simulation, antennas = self.simulation, self.array_antennas
        key = ("simulation", "s_parameters" if simulation.s_parameters else "s_matrix")
        if (matrix := simulation.s_matrix) is not None:
            if not matrix or {len(row) for row in matrix} != {len(matrix)} or antennas % len(matrix):
                raise LabError(
                    key,
                    f"It has {len(matrix)} ports, or is not square, and the array has {antennas} antennas. "
                    "Give the S-parameters of the whole array, or of one of its equal panels.",
                )
            if np.linalg.norm(np.array(matrix).view(np.complex128)[..., 0], 2) > _MOST_SCATTERED:
                raise LabError(key, "These antennas would give out more power than they take. Give a passive array.")
        elif simulation.has_dipoles:
            places = np.array(self.position_m[:antennas]) * self.carrier_hz / SPEED_OF_LIGHT_M_S
            apart = np.abs(places[:, None] - places)
            if np.count_nonzero((np.hypot(apart[..., 0], apart[..., 1]) < 0.05) & (apart[..., 2] < 0.5)) > antennas:
                raise LabError(key, "Two dipoles overlap. They lie along z: move them a twentieth of a wave apart.")

    def _check_faults(self) -> None:
        whole = self.with_users()
        known = dict.fromkeys(whole.antenna_names, 1) | {radio.name: len(radio.antennas) for radio in whole.radios}
        for index, fault in enumerate(self.simulation.faults):
            where = ("simulation", "faults", index)
            if fault.kind not in FAULT_SIZES:
                raise LabError(
                    (*where, "kind"), f"{fault.kind!r} is not known. {choices_hint(fault.kind, FAULT_SIZES)}"
                )
            for name in fault.at:
                if name not in known:
                    raise LabError(
                        (*where, "at"), f"No radio or antenna is named {name!r}. {choices_hint(name, known)}"
                    )
            for key in sorted(fault.model_fields_set - {"kind", "at", "from_s", *FAULT_SIZES[fault.kind]}):
                raise LabError((*where, key), f"A {fault.kind} fault has no {key}. Remove it.")
            if fault.kind == "swapped-cables" and sum(known[name] for name in set(fault.at)) != 2:
                raise LabError((*where, "at"), "Two cables are swapped. Name two antennas, like [ru1.0, ru1.1].")
            if fault.kind == "phase-jump" and not fault.from_s:
                raise LabError(where, "A jump needs a moment. Add from_s, such as 100 ms.")

    def _check_radio(self, index: int, radio: Radio) -> None:
        def refuse(key: str, message: str) -> NoReturn:
            raise LabError((*self._key_of(index), key), message)

        for key in ("tx_gain_db", "rx_gain_db"):
            gain_db, most_db = self.gain_db(radio, key), self.gain_db(radio, f"max_{key}")
            if gain_db is None and radio.driver != "sim":
                refuse(key, "A real radio runs only at gains that are written here. Add it, starting low.")
            if most_db is not None and (gain_db or 0) > most_db:
                refuse(key, f"{gain_db or 0:g} dB is over max_{key}, which is {most_db:g}. Lower it.")
        if radio.agent is not None and self.network.listen is None:
            refuse("agent", "An agent needs somewhere to connect to. Add network: {listen: tcp://HOST:PORT}.")
        first = self.radios[0]
        if (radio.driver == "sim") != (first.driver == "sim"):
            refuse("driver", "Simulated and real radios cannot hear each other. Use only one kind.")
        if radio.driver == "sim":
            if radio.agent != first.agent:
                refuse("agent", "Simulated radios share their air within one process. Give them all one agent.")
            return
        if not radio.args.strip():
            refuse("args", "Say which device this is, such as type=b200,serial=31AB123, so that no other can send.")
        if len(self.radios) > 1 and not radio.uses_pps:
            refuse("time_source", "Several radios need a shared PPS to keep to one schedule. Use external.")

    def method(self) -> Method:
        return Method(
            estimator=self.estimator,
            smooth=self.smooth,
            reference=0 if self.reference is None else self.antenna_names.index(self.reference),
            average_rounds=self.average_rounds,
            limits=Limits(**self.limits.model_dump()),
            coupling_m=self._coupling_m(),
            subbands=self.subbands or Method().subbands,
            feedback_bits=self.feedback_bits,
        )

    def _coupling_m(self) -> float | None:
        if self.coupling == "full":
            return math.hypot(*np.ptp(self.position_m[: self.array_antennas], axis=0)) or 1.0
        return self.coupling if isinstance(self.coupling, float) else 0.0 if self.coupling == "none" else None

    @property
    def position_m(self) -> tuple[tuple[float, float, float], ...]:
        """Of each antenna. Those with none given lie half a wavelength apart along x, one radio to a row."""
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


def _first_repeat(values: Iterable[Hashable]) -> int | None:
    first: dict[Hashable, int] = {}
    return next((index for index, value in enumerate(values) if first.setdefault(value, index) < index), None)
