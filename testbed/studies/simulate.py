"""Simulated measurements in this process, for experiments that need many and no bus."""

from collections.abc import Iterator

import numpy as np

from testbed.live.orders import open_order, program_of, session_of
from testbed.live.rack import Rack
from testbed.model.arrays import Complex, Real
from testbed.model.calibration import Calibration
from testbed.model.lab import Lab
from testbed.model.session import Round, Session
from testbed.model.soundings import Soundings
from testbed.pipeline import Pipeline
from testbed.plan.planner import plan
from testbed.studies.truth import world_of


def captured_rounds(lab: Lab, rounds: int) -> Iterator[tuple[Session, Round]]:
    """Time-domain IQ through the `sim` driver, played as an agent plays it. Spoiled rounds are left out."""
    schedule = plan(lab := lab.taking_part())
    program, waveforms = program_of(schedule)
    with Rack(open_order(lab, schedule)) as rack:
        rack.start(None)
        session = session_of(lab, schedule, [radio.settings for radio in rack.radios], 0.0)
        for index in range(rounds):
            start_sample = index * schedule.period_samples
            rack.queue(program, waveforms, start_sample, index)
            captures = tuple(heard for heard in rack.collect() if not isinstance(heard, str))
            if len(captures) == len(rack.radios):
                yield session, Round(index, start_sample, captures)


def calibrations(lab: Lab, rounds: int) -> Iterator[Calibration]:
    """What a live run would publish."""
    pipeline = None
    for session, round_ in captured_rounds(lab, rounds):
        pipeline = pipeline or Pipeline(session)
        if (calibration := pipeline.process(round_)) is not None:
            yield calibration


def direct_soundings(lab: Lab, frequency_hz: Real, rounds: int = 1) -> tuple[Soundings, Complex]:
    """The scheme's links with no waveform, and the true coefficients [antenna, subcarrier] of round 0."""
    world = world_of(lab)
    rng = world.rng("soundings")
    drawn = [world.sound(frequency_hz, index * lab.period_s, rng) for index in range(rounds)]
    h = np.where(plan(lab).two_way()[:, :, None], np.array([h for h, _ in drawn]), np.nan)
    soundings = Soundings(h, frequency_hz, noise_var=drawn[0][1], antenna=lab.antenna_names)
    return soundings, world.coefficient(frequency_hz, 0.0)
