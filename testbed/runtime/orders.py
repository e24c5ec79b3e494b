"""Builds the messages for agents and workers from a lab and its schedule."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from testbed.bus.messages import Arrays, Open, Program, TimedWaveform
from testbed.config.lab import Lab
from testbed.core.arrays import Complex
from testbed.core.echo import Echo
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Payload, Schedule
from testbed.phy.pilots import cars_burst
from testbed_drivers.radio import PILOT_RMS, RadioError, RadioSettings

_QUEUED_BYTES, _MOST_QUEUED_ROUNDS = 2**26, 64


def open_order(lab: Lab, schedule: Schedule, radios: Sequence[int] | None = None, traced: bool = False) -> Open:
    """Return the message that makes an agent open these radios; by default, all of them."""
    requests = lab.requests(schedule.numerology.bandwidth_hz)
    own = requests if radios is None else tuple(requests[radio] for radio in radios)
    drivers = dict.fromkeys(request.driver for request in own)
    return Open(own, {driver: lab.options_for(driver) for driver in drivers}, traced)


def queued_captures(schedule: Schedule, rounds_ahead: int) -> int:
    """Return a capture queue's length: twice the rounds ahead, or more if they are small, to absorb a slow disk."""
    radios = len(schedule.captures)
    round_bytes = 4 * sum(schedule.captures[radio].count for radio in schedule.antenna_radio)
    return radios * max(2 * rounds_ahead, min(_QUEUED_BYTES // round_bytes, _MOST_QUEUED_ROUNDS))


def program_of(
    schedule: Schedule,
    radios: Sequence[int] | None = None,
    restarts: int = 0,
    inboxes: tuple[str, ...] = (),
    rounds_ahead: int = 1,
    payload: Payload | None = None,
) -> tuple[Program, Arrays]:
    radios = range(len(schedule.captures)) if radios is None else radios
    bursts = []
    numbers: dict[bytes, int] = {}

    def send(antenna: int, start_sample: int, waveform: Complex, place: int) -> None:
        radio = schedule.antenna_radio[antenna]
        number = numbers.setdefault(waveform.astype(np.complex64).tobytes(), len(numbers))
        bursts.append(TimedWaveform(radio, antenna - schedule.antennas_of(radio).start, start_sample, number, place))

    if payload is not None:
        for antenna, waveform in enumerate(payload.waveforms, payload.first_antenna):
            if schedule.antenna_radio[antenna] in radios:
                send(antenna, payload.start_sample, waveform, 0)
    else:
        between = [(turn, place) for turn in schedule.tracking_turns for place in range(1, schedule.full_every)]
        for turn, place in [(turn, turn.round_in_cycle) for turn in schedule.turns] + between:
            for port in turn.ports:
                if schedule.antenna_radio[port.antenna] in radios:
                    pilot = cars_burst(schedule.numerology, turn, port.comb, port.shift) * np.exp(1j * port.phase_rad)
                    send(port.antenna, turn.burst.start, PILOT_RMS * pilot, place)
    captures = tuple(schedule.captures[radio] for radio in radios)
    program = Program(
        tuple(radios),
        tuple(bursts),
        captures,
        restarts,
        inboxes,
        schedule.cycle_rounds * schedule.full_every,
        queued_captures(schedule, rounds_ahead),
        Echo.of(schedule),
        tuple(sorted(set(schedule.antenna_radio[schedule.antennas :]))) if schedule.echo else (),
    )
    return program, tuple(np.frombuffer(waveform, np.complex64) for waveform in numbers)


def run_config_of(lab: Lab, schedule: Schedule, settings: Sequence[RadioSettings], epoch_unix_s: float) -> RunConfig:
    """Return the run's configuration at the radios' actual sample rate, which sets the subcarrier frequencies."""
    first = settings[0]
    for other in settings:
        if not math.isclose(other.sample_rate_hz, first.sample_rate_hz, rel_tol=1e-9):
            raise RadioError(
                f"{first.name} runs at {first.sample_rate_hz:.9g} S/s and {other.name} at "
                f"{other.sample_rate_hz:.9g}. Choose a sample_rate_hz that every radio can make."
            )
    numerology = msgspec.structs.replace(schedule.numerology, sample_rate_hz=first.sample_rate_hz)
    return RunConfig(
        antenna=lab.antenna_names,
        settings=tuple(settings),
        schedule=msgspec.structs.replace(schedule, numerology=numerology),
        method=lab.method(),
        epoch_unix_s=epoch_unix_s,
        position_m=lab.position_m[: schedule.antennas] if schedule.users else (),
    )
