"""Checks that the keys of a lab, each valid alone, agree with one another. Each raises LabError."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from testbed.config.driver_options import BUILT_IN_SIMULATOR, import_failures
from testbed.config.lab_sections import Radio, User
from testbed.core.errors import LabError, choices_hint
from testbed_drivers.hardware.config import parse_args
from testbed_drivers.sim.config import FAULT_SIZES
from testbed_drivers.sim.propagation import SPEED_OF_LIGHT_M_S

if TYPE_CHECKING:
    from testbed.config.lab import Lab

# The largest norm of the S-matrix. A passive array has at most 1, and measurement error adds a little.
_MOST_SCATTERED = 1.03


def _key_of(lab: "Lab", radio: int) -> tuple[str, int]:
    array = sum(not isinstance(own, User) for own in lab.radios)
    return ("radios", radio) if radio < array else ("users", radio - array)


def check_radios(lab: "Lab") -> None:
    """Check the names, channels, gains and drivers of a lab whose users are among its radios."""
    if (index := _first_repeat([radio.name for radio in lab.radios])) is not None:
        raise LabError((*_key_of(lab, index), "name"), "Two radios have this name. Give each its own.")
    for index, radio in enumerate(lab.radios):
        if _first_repeat(radio.channels) is not None:
            raise LabError((*_key_of(lab, index), "antennas"), "Two antennas are on one channel. Give each its own.")
        if lab.simulation.channel == "distributed" and not radio.is_placed and radio.driver == BUILT_IN_SIMULATOR:
            raise LabError(_key_of(lab, index), "The distributed channel needs positions. Add position_m: [x, y, z].")
        _check_radio(lab, index, radio)
    devices = ((frozenset(parse_args(radio.args).items()), radio.agent) for radio in lab.radios)
    if not lab.is_simulated and (index := _first_repeat(devices)) is not None:
        raise LabError(
            (*_key_of(lab, index), "args"),
            "Another radio has the same args. Give each its serial number or address.",
        )
    names = lab.antenna_names
    if (index := _first_repeat(names)) is not None:
        raise LabError(
            (*_key_of(lab, lab.antenna_radio[index]), "antennas"),
            f"Two antennas are named {names[index]!r}. Give each its own name.",
        )


def check_coupling(lab: "Lab") -> None:
    """Check that the simulated S-parameters fit the array and are passive."""
    simulation, antennas = lab.simulation, lab.array_antennas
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
        places = np.array(lab.position_m[:antennas]) * lab.carrier_hz / SPEED_OF_LIGHT_M_S
        apart = np.abs(places[:, None] - places)
        if np.count_nonzero((np.hypot(apart[..., 0], apart[..., 1]) < 0.05) & (apart[..., 2] < 0.5)) > antennas:
            raise LabError(key, "Two dipoles overlap. They lie along z: move them a twentieth of a wave apart.")


def check_faults(lab: "Lab") -> None:
    """Check that each simulated fault has a known kind, place and keys."""
    whole = lab.with_users()
    if lab.simulation.faults and lab.is_simulated and not lab.uses_built_in_simulator:
        raise LabError(("simulation", "faults"), "Only the sim driver injects these faults. Remove them.")
    known = dict.fromkeys(whole.antenna_names, 1) | {radio.name: len(radio.antennas) for radio in whole.radios}
    alone = {radio.name for radio in whole.radios if len(radio.antennas) == 1}
    alone |= {
        name
        for name, radio in zip(whole.antenna_names, whole.antenna_radio, strict=True)
        if whole.radios[radio].name in alone
    }
    for index, fault in enumerate(lab.simulation.faults):
        where = ("simulation", "faults", index)
        if fault.kind not in FAULT_SIZES:
            raise LabError((*where, "kind"), f"{fault.kind!r} is not known. {choices_hint(fault.kind, FAULT_SIZES)}")
        for name in fault.at:
            if name not in known:
                raise LabError((*where, "at"), f"No radio or antenna is named {name!r}. {choices_hint(name, known)}")
        for key in sorted(fault.model_fields_set - {"kind", "at", "from_s", "until_s", *FAULT_SIZES[fault.kind]}):
            raise LabError((*where, key), f"A {fault.kind} fault has no {key}. Remove it.")
        if fault.kind == "swapped-cables" and sum(known[name] for name in set(fault.at)) != 2:
            raise LabError((*where, "at"), "Two cables are swapped. Name two antennas, like [ru1.0, ru1.1].")
        if fault.kind == "phase-jump" and not fault.from_s:
            raise LabError(where, "A jump needs a moment. Add from_s, such as 100 ms.")
        if fault.kind in ("phase-flip", "sample-slip") and not fault.from_s and fault.size("probability") == 1:
            raise LabError(
                where, "A step needs a moment. Add from_s, such as 100 ms, or a probability under 1, such as 0.3."
            )
        if fault.kind in ("late-transmitter", "late-multipath") and fault.size("late_s") <= 0:
            raise LabError((*where, "late_s"), f"A {fault.kind} fault cannot be early. Give a time over 0, like 20 us.")
        if fault.kind == "board-leakage" and (lone := sorted(alone.intersection(fault.at))):
            raise LabError(
                (*where, "at"), f"{lone[0]!r} has no second channel to leak into. Name a radio of several antennas."
            )


def _check_radio(lab: "Lab", index: int, radio: Radio) -> None:
    def refuse(key: str, message: str) -> NoReturn:
        raise LabError((*_key_of(lab, index), key), message + import_failures([radio.driver]))

    for key in ("tx_gain_db", "rx_gain_db"):
        gain_db, most_db = lab.gain_db(radio, key), lab.gain_db(radio, f"max_{key}")
        if gain_db is None and not radio.is_simulated:
            refuse(key, "A real radio runs only at gains that are written here. Add it, starting low.")
        if most_db is not None and (gain_db or 0) > most_db:
            refuse(key, f"{gain_db or 0:g} dB is over max_{key}, which is {most_db:g}. Lower it.")
    if radio.agent is not None and lab.network.listen is None:
        refuse("agent", "An agent needs somewhere to connect to. Add network: {listen: tcp://HOST:PORT}.")
    first = lab.radios[0]
    if radio.is_simulated != first.is_simulated:
        refuse("driver", "Simulated and real radios cannot hear each other. Use only one kind.")
    if radio.is_simulated:
        if radio.driver != first.driver:
            refuse("driver", f"Radios of two simulators cannot hear each other. Give them all {first.driver}.")
        if radio.agent != first.agent:
            refuse("agent", "Simulated radios share their air within one process. Give them all one agent.")
        return
    if not radio.args.strip():
        refuse("args", "Say which device this is, such as type=b200,serial=31AB123, so that no other can send.")
    if len(lab.radios) > 1 and not radio.uses_pps:
        refuse("time_source", "Several radios need a shared PPS to keep to one schedule. Use external.")


def _first_repeat(values: Iterable[Hashable]) -> int | None:
    first: dict[Hashable, int] = {}
    return next((index for index, value in enumerate(values) if first.setdefault(value, index) < index), None)
