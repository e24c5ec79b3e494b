"""Builds the messages for agents and workers from a lab and its schedule."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from testbed.bus.messages import Arrays, Open, Program, TimedWaveform
from testbed.config.lab import Lab
from testbed.core.echo import Echo
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Payload, Schedule, Span
from testbed.phy.pilots import sent_burst
from testbed_drivers.radio import RadioError, RadioSettings

# A driver learns of a round, and reports on its bursts, through its capture. So even an idle radio captures.
IDLE_SAMPLES = 32
# The first round is slow, as it searches for the pilots. Only this many are ordered until it is solved, and none of
# them is skipped, so that the radios' frequency offsets are known before the pause that follows.
FIRST_ROUNDS = 4
_QUEUED_BYTES, _MOST_QUEUED_ROUNDS = 2**26, 64


def open_order(
    lab: Lab, schedule: Schedule, radios: Sequence[int] | None = None, traced: bool = False, paced: bool = True
) -> Open:
    """Return the message that makes an agent open these radios; by default, all of them."""
    requests = lab.requests(schedule.numerology.bandwidth_hz)
    own = requests if radios is None else tuple(requests[radio] for radio in radios)
    drivers = dict.fromkeys(request.driver for request in own)
    return Open(own, {driver: lab.options_for(driver) for driver in drivers}, traced, paced)


def queued_captures(schedule: Schedule, rounds_ahead: int) -> int:
    """Return a capture queue's length: twice the rounds ahead, or more if they are small, to absorb a slow disk."""
    radios = len(schedule.captures)
    round_bytes = 4 * sum(schedule.captures[radio].count for radio in schedule.antenna_radio)
    return radios * max(2 * rounds_ahead, min(_QUEUED_BYTES // round_bytes, _MOST_QUEUED_ROUNDS))


def program_of(schedule: Schedule, payload: Payload | None = None) -> tuple[Program, Arrays]:
    """Return what all the schedule's radios do in a round, and the waveforms. A `payload` replaces the pilots."""
    if payload is not None:
        return program_sending(schedule.antenna_radio, schedule.captures, payload)
    bursts, numbers = [], dict[bytes, int]()
    between = [(turn, place) for turn in schedule.tracking_turns for place in range(1, schedule.full_every)]
    for turn, place in [(turn, turn.round_in_cycle) for turn in schedule.turns] + between:
        for port in turn.ports:
            number = numbers.setdefault(sent_burst(schedule.numerology, turn, port).tobytes(), len(numbers))
            sender = _radio_and_channel(schedule.antenna_radio, port.antenna)
            bursts.append(TimedWaveform(*sender, turn.burst.start, number, place))
    program = Program(
        tuple(range(len(schedule.captures))),
        tuple(bursts),
        schedule.captures,
        cycle_rounds=schedule.cycle_rounds * schedule.full_every,
        echo=Echo.of(schedule),
        echoing=tuple(sorted(set(schedule.antenna_radio[schedule.antennas :]))) if schedule.echo else (),
    )
    return program, tuple(np.frombuffer(waveform, np.complex64) for waveform in numbers)


def program_sending(
    antenna_radio: tuple[int, ...], captures: tuple[Span, ...], payload: Payload, idle: tuple[int, ...] = ()
) -> tuple[Program, Arrays]:
    """Return a program that sends the payload. An antenna whose waveform is None keeps its transmitter off."""
    sent = [(n, one) for n, one in enumerate(payload.waveforms, payload.first_antenna) if one is not None]
    bursts = tuple(
        TimedWaveform(*_radio_and_channel(antenna_radio, antenna), payload.start_sample, number, 0)
        for number, (antenna, _) in enumerate(sent)
    )
    program = Program(tuple(range(len(captures))), bursts, captures, idle=idle)
    return program, tuple(np.asarray(waveform, np.complex64) for _, waveform in sent)


def _radio_and_channel(antenna_radio: tuple[int, ...], antenna: int) -> tuple[int, int]:
    return antenna_radio[antenna], antenna - antenna_radio.index(antenna_radio[antenna])


def part_of(program: Program, waveforms: Arrays, radios: Sequence[int]) -> tuple[Program, Arrays]:
    """Return one agent's part of a program. Those of its radios that the program lacks are idle."""
    numbers: dict[int, int] = {}
    bursts = tuple(
        msgspec.structs.replace(burst, waveform=numbers.setdefault(burst.waveform, len(numbers)))
        for burst in program.bursts
        if burst.radio in radios
    )
    idle_span = Span(min(span.start for span in program.captures), IDLE_SAMPLES)
    part = msgspec.structs.replace(
        program,
        radios=tuple(radios),
        bursts=bursts,
        captures=tuple(program.captures[radio] if radio in program.radios else idle_span for radio in radios),
        idle=tuple(radio for radio in radios if radio in program.idle or radio not in program.radios),
    )
    return part, tuple(waveforms[number] for number in numbers)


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
        antenna=lab.antenna_names[: len(schedule.antenna_radio)],
        settings=tuple(settings[: len(schedule.captures)]),
        schedule=msgspec.structs.replace(schedule, numerology=numerology),
        method=lab.method(),
        epoch_unix_s=epoch_unix_s,
        position_m=lab.position_m[: schedule.antennas] if schedule.users else (),
    )
