"""A calibrated, simulated array and its truth, for the tests of other people's precoders and estimators."""

from collections import deque
from functools import cached_property
from typing import Any

import numpy as np

from testbed.config.driver_options import import_failures
from testbed.config.edits import lab_with_keys
from testbed.config.lab import Lab
from testbed.config.links_file import measured_links
from testbed.config.yaml_text import key_text
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, LabError, TestbedError
from testbed.core.files import PathLike
from testbed.core.soundings import Soundings, one_number
from testbed.core.words import counted
from testbed.plan.planner import plan
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import world_of
from testbed_drivers.radio import RadioError
from testbed_drivers.sim.world import World

_LATEST_S = 1e6


class SimulatedArray:
    """Simulated radios, calibrated from their IQ as in `testbed run`, but in this process and with no files.

    The same arguments give the same numbers. `true_coefficient`, `uplink`, `downlink` and `soundings` are at the
    calibration's `time_s` and on its `frequency_hz`, and each has a method for other times. They come from the `sim`
    driver's model, so with another driver they raise InputError.

    Args:
        lab: A lab file of simulated radios. By default the `sim` template: 16 antennas, 4 users and 612 subcarriers.
        seed: Replaces the lab's `simulation.seed`.
        keys: Keys of a lab file, which replace the lab's. A block, such as `simulation`, keeps its other keys.

    Attributes:
        calibration: The last calibration that a live run would publish. Faults may give it the `status` `fail`.
    """

    def __init__(self, lab: PathLike | None = None, *, seed: int | None = None, **keys: Any) -> None:
        try:
            self._lab = _lab_of(lab, seed, keys)
            last = deque(calibrations(self._lab, self._lab.rounds), maxlen=1)
        except LabError as error:
            raise InputError(f"{key_text(error.key)}: {error}") from error
        except RadioError as error:
            raise TestbedError(str(error)) from error
        if not last:
            remedy = "lower simulation.late_probability" if self._lab.uses_built_in_simulator else "check the driver"
            raise TestbedError(f"{counted(self._lab.rounds, 'round')} gave no calibration. Raise rounds, or {remedy}.")
        self.calibration: Calibration = last[0]
        self._time_s = self.calibration.time_s or 0.0

    @cached_property
    def calibrations(self) -> list[Calibration]:
        """Every calibration that the run would publish, in order. The first use plays the rounds again."""
        return list(calibrations(self._lab, self._lab.rounds))

    @property
    def channel_asymmetry_db(self) -> float | None:
        """For a channel of your own, how far its links' two directions differed on average; else None."""
        paths = self._lab.simulation.given_paths
        return None if paths is None else paths.asymmetry_db

    @cached_property
    def true_coefficient(self) -> Complex:
        """[antenna, subcarrier], the true t / r over that of the calibration's reference antenna."""
        return self.true_coefficient_at(self._time_s)

    @cached_property
    def uplink(self) -> Complex:
        """[antenna, user, subcarrier], what each antenna hears of each user, through both chains and with no noise."""
        return self.uplink_at(self._time_s)

    @cached_property
    def downlink(self) -> Complex:
        """[antenna, user, subcarrier]. User u hears stream v as the sum of downlink[:, u] * weights[:, v]."""
        return self.downlink_at(self._time_s)

    @cached_property
    def soundings(self) -> Soundings:
        """One round of every link within the array, at the lab's SNR. No waveform is sent, so none is clipped."""
        return self.soundings_at(self._time_s)

    def true_coefficient_at(self, time_s: float) -> Complex:
        """`true_coefficient` at any time on the radios' clock."""
        true = self._world.coefficient(self.calibration.frequency_hz, _moment(time_s))[: self._lab.array_antennas]
        return true / true[self.calibration.reference]

    def uplink_at(self, time_s: float) -> Complex:
        """`uplink` at any time on the radios' clock."""
        return self._true_channels(_moment(time_s), array_sends=False)

    def downlink_at(self, time_s: float) -> Complex:
        """`downlink` at any time on the radios' clock."""
        return self._true_channels(_moment(time_s), array_sends=True).swapaxes(0, 1)

    def soundings_at(self, time_s: float) -> Soundings:
        """`soundings` at any time on the radios' clock. Each time has its own noise."""
        lab, world, frequency_hz, time_s = (
            self._lab,
            world_of(self._lab),
            self.calibration.frequency_hz,
            _moment(time_s),
        )
        nanoseconds = () if time_s == self._time_s else (round(1e9 * time_s),)
        h, noise_var = world.sound(frequency_hz, time_s, world.rng("soundings", *nanoseconds))
        h[np.diag_indices(len(h))] = np.nan
        return Soundings(
            h[None],
            frequency_hz,
            time_s=[time_s],
            noise_var=noise_var,
            antenna=lab.antenna_names,
            radio=[lab.radios[radio].name for radio in lab.antenna_radio],
            position_m=lab.position_m,
            carrier_hz=lab.carrier_hz,
        )

    @cached_property
    def _world(self) -> World:
        return world_of(self._lab.with_users())

    def _true_channels(self, time_s: float, array_sends: bool) -> Complex:
        """[rx, tx, subcarrier] while one side sends all together, which matters where antennas couple."""
        world, frequency_hz = self._world, self.calibration.frequency_hz
        if not self._lab.users:
            raise InputError("This lab has no users. Add users=[{'name': 'ue', 'driver': 'sim', 'antennas': 4}].")
        array, users = np.split(np.arange(len(world.radio)), [self._lab.array_antennas])
        receivers, senders = (users, array) if array_sends else (array, users)
        transmit, receive = world._chains_at(frequency_hz, time_s)
        air = world.links(receivers, senders, frequency_hz, world.propagation.path_responses(frequency_hz), time_s)
        return receive[receivers, None] * air * transmit[senders]


def _moment(time_s: float) -> float:
    if not 0 <= (moment_s := one_number("time_s", time_s)) <= _LATEST_S:
        raise InputError(f"time_s is {moment_s:g}. Give a time on the radios' clock, from 0 to {_LATEST_S:g} s.")
    return moment_s


def _lab_of(path: PathLike | None, seed: int | None, keys: dict[str, Any]) -> Lab:
    lab_file = lab_with_keys(path, seed, keys)
    if not (lab := lab_file.lab).with_users().is_simulated:
        failures = import_failures(radio.driver for radio in lab.with_users().radios)
        raise LabError(("radios",), f"This lab has real radios. Give every radio and user driver: sim.{failures}")
    if not lab.rounds:
        raise LabError(("rounds",), "0 runs for ever. Give a count, such as rounds=20.")
    if (measured := measured_links(lab_file)) is not None and plan(lab, measured) != plan(lab):
        raise LabError(
            ("measured_links",),
            "These links change the schedule, and a simulated array plans from its own. Give measured_links=None.",
        )
    return lab
