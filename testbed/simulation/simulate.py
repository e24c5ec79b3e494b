"""Simulated measurements in this process, for experiments that need many and no bus."""

from collections.abc import Iterator

import numpy as np

from testbed.calibrate.pipeline import Pipeline
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real
from testbed.core.calibration import Calibration
from testbed.core.run_config import Round, RunConfig
from testbed.core.soundings import Soundings
from testbed.plan.planner import plan
from testbed.runtime.orders import open_order, program_of, run_config_of
from testbed.runtime.radio_group import RadioGroup
from testbed.simulation.truth import world_of
from testbed_drivers.radio import RadioError, Samples


def captured_rounds(lab: Lab, rounds: int) -> Iterator[tuple[RunConfig, Round]]:
    """Play rounds on the lab's simulated radios as an agent does, and yield their IQ. Spoiled rounds are left out."""
    schedule = plan(lab := lab.taking_part())
    program, waveforms = program_of(schedule)
    with RadioGroup(open_order(lab, schedule)) as radio_group:
        radio_group.start(None)
        run_config = run_config_of(lab, schedule, [radio.settings for radio in radio_group.radios], 0.0)
        for index in range(rounds):
            start_sample = index * schedule.period_samples
            radio_group.queue(program, waveforms, start_sample, index)
            captures = tuple(heard for heard in radio_group.collect() if not isinstance(heard, str))
            if len(captures) == len(radio_group.radios):
                yield run_config, Round(index, start_sample, _checked(captures, run_config))


def _checked(captures: tuple[Samples, ...], run_config: RunConfig) -> tuple[Samples, ...]:
    """The kernels do not check bounds, and these captures do not pass the checks of the bus."""
    for capture, settings, span in zip(captures, run_config.settings, run_config.schedule.captures, strict=True):
        shape = (len(settings.channels), span.count)
        if np.shape(capture) != shape or not np.isfinite(capture).all():
            raise RadioError(
                f"The driver {settings.driver!r} gave a malformed capture for {settings.name}. "
                f"Its collect must return finite samples of shape {shape}."
            )
    return tuple(np.ascontiguousarray(capture, np.complex64) for capture in captures)


def calibrations(lab: Lab, rounds: int) -> Iterator[Calibration]:
    """Yield the calibrations that a live run would publish."""
    pipeline = None
    for run_config, round_ in captured_rounds(lab, rounds):
        pipeline = pipeline or Pipeline(run_config)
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
