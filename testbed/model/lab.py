"""A lab file's contents. `docs/lab-file.md` gives each key's meaning."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NoReturn

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StringConstraints,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from testbed.model.errors import LabError, choices_hint
from testbed.model.session import DEFAULT_ESTIMATOR, ESTIMATORS, SMOOTHINGS, Limits, Method
from testbed_drivers.fields import ANY_CASE, ONE_OR_MANY, Decibels, Degrees, Hertz, Metres, Rate, Seconds, Section
from testbed_drivers.hardware.config import Hardware
from testbed_drivers.radio import RadioRequest, driver_names
from testbed_drivers.sim.config import FAULT_SIZES, Simulation
from testbed_drivers.sim.propagation import SPEED_OF_LIGHT_M_S

MOST_ANTENNAS = 1024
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


def _printable(name: str) -> str:
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError(f"{name!r} holds a character that cannot be printed. Remove it.")
    return name


def _one_of(word: str, choices: Sequence[str]) -> str:
    if word not in choices:
        raise ValueError(f"{word!r} is not known. {choices_hint(word, choices)}")
    return word


def _count_to_list(value: Any) -> Any:
    """`antennas: 4` stands for four antennas with nothing said about them."""
    if isinstance(value, list | tuple):
        return value
    if not (str(value).isdecimal() and 1 <= int(value) <= MOST_ANTENNAS):
        raise ValueError(f"{value!r} is not a count. Give one from 1 to {MOST_ANTENNAS}, or a list.")
    return [{}] * int(value)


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


def _three_values(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("A position has three values. Write it like [0, 0.04, 1.5].")
    return value


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1), AfterValidator(_printable)]
Coordinate = Annotated[Metres, Field(ge=-1e5, le=1e5)]
Position = Annotated[tuple[Coordinate, Coordinate, Coordinate], BeforeValidator(_three_values)]
Coupling = Annotated[
    Annotated[Literal["auto", "none", "full"], ANY_CASE] | Annotated[Metres, Field(ge=0, le=1e5)],
    WrapValidator(_coupling),
]
Gain = Annotated[Decibels, Field(ge=-100, le=100)]


class Antenna(Section):
    name: Name | None = None
    channel: int | None = Field(None, ge=0)
    position_m: Position | None = None


class Radio(Hardware):
    name: Name
    driver: Annotated[str, ANY_CASE, AfterValidator(lambda word: _one_of(word, driver_names()))]
    antennas: Annotated[tuple[Antenna, ...], BeforeValidator(_count_to_list), Field(min_length=1)]
    position_m: Position | None = None
    tx_gain_db: Gain | None = None
    rx_gain_db: Gain | None = None
    max_tx_gain_db: Gain | None = None
    max_rx_gain_db: Gain | None = None
    agent: Annotated[Name, StringConstraints(max_length=60)] | None = None

    @property
    def is_placed(self) -> bool:
        return self.position_m is not None or all(antenna.position_m is not None for antenna in self.antennas)

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(n if antenna.channel is None else antenna.channel for n, antenna in enumerate(self.antennas))


class User(Radio):
    """Each of its antennas is a user of `testbed verify`. Only `SCHEMES_WITH_USERS` calibrate by it."""


class Ofdm(Section):
    """Either the first two keys, for NR, or the last three, for a free numerology."""

    subcarrier_spacing_hz: Hertz | None = None
    resource_blocks: int | None = Field(None, ge=1, le=275)
    fft_size: int | None = Field(None, ge=16, le=8192)
    subcarriers: int | None = Field(None, ge=8)
    prefix_samples: int | None = Field(None, ge=1)


class LabLimits(Section):
    phase_error_deg: Degrees = Field(Limits().phase_error_deg, gt=0, le=30)
    non_reciprocity_db: Decibels = Field(Limits().non_reciprocity_db, ge=-100, le=-6)
    snr_db: Decibels = Field(Limits().snr_db, ge=-10, le=60)
    frequency_offset_hz: Hertz = Field(Limits().frequency_offset_hz, gt=0, le=1e6)
    efficiency_loss_percent: float = Field(Limits().efficiency_loss_percent, gt=0, le=30)


class Network(Section):
    """Paths count from the lab file's folder."""

    listen: str | None = None
    workers: str | None = None
    key: str | None = None
    allowed_keys: tuple[str, ...] = ()


class Lab(Section):
    carrier_hz: Hertz = Field(ge=1e6, le=1e12)
    sample_rate_hz: Rate = Field(ge=1e4, le=1e10)
    tx_gain_db: Gain | None = None
    rx_gain_db: Gain | None = None
    max_tx_gain_db: Gain | None = None
    max_rx_gain_db: Gain | None = None
    radios: tuple[Radio, ...] = Field(min_length=1)
    users: tuple[User, ...] = ()
    ofdm: Ofdm

    scheme: Annotated[str, ANY_CASE, AfterValidator(lambda word: _one_of(word, tuple(SCHEME_KEYS)))] = "grouped"
    groups: Annotated[tuple[tuple[Name, ...], ...] | Annotated[int, Field(ge=2)], WrapValidator(_groups)] | None = None
    grouping: Annotated[Literal["interleaved", "adjacent", "genetic", "best"], ANY_CASE] | None = None
    pilots: Annotated[tuple[Annotated[int, Field(ge=1)], ...], ONE_OR_MANY] | None = None
    neighbour_db: Decibels | None = Field(None, ge=0, le=100)
    reuse_db: Decibels | None = Field(None, ge=0, le=200)
    cluster_antennas: int | None = Field(None, ge=2)
    air_time_s: Seconds | None = Field(None, gt=0, le=60)
    coupling: Coupling | None = None
    subbands: int | None = Field(None, ge=1, le=64)
    feedback_bits: int | None = Field(None, ge=2, le=24)
    measured_links: str | None = None
    period_s: Seconds = Field(10e-3, gt=0, le=60)
    full_every: int = Field(1, ge=1, le=1000)
    rounds_ahead: int = Field(4, ge=1, le=64)
    rounds: int = Field(100, ge=0)
    lead_s: Seconds = Field(0.1, ge=1e-3, le=1)
    frame: Annotated[str, AfterValidator(str.upper)] = "DDDSU"
    guard_symbols: int | None = Field(None, ge=0, le=140)
    receive_advance_s: Seconds | None = Field(None, ge=0)

    estimator: Annotated[str, ANY_CASE, AfterValidator(lambda word: _one_of(word, ESTIMATORS))] = DEFAULT_ESTIMATOR
    smooth: Annotated[str, ANY_CASE, AfterValidator(lambda word: _one_of(word, SMOOTHINGS))] = "none"
    reference: Name | None = None
    average_rounds: int = Field(8, ge=1)
    limits: LabLimits = LabLimits.model_validate({})
    publish: str | None = None
    network: Network = Network()

    simulation: Simulation = Simulation.model_validate({})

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
        if any((other.args, other.agent) == (radio.args, radio.agent) for other in self.radios[:index]):
            refuse("args", "Another radio has the same args. Give each its serial number or address.")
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


def _first_repeat(values: Sequence[object]) -> int | None:
    return next((index for index, value in enumerate(values) if values.index(value) < index), None)
