"""The last step of a calibrated burst, which the agent takes just before it hands the burst to the radios.

The burst has already been divided by the coefficients of an earlier calibration, whose phase was a_c for this radio.
With a(t) the radio's phase as predicted from the newest round, each sample is multiplied by

    exp(-j (a(t) - a_c) / 2)
"""

import math

import numpy as np

from testbed.bus.messages import Arrays, Correction, Phases, Program, Withheld
from testbed.core.arrays import Real

# The prediction is smooth, so it is computed at points this far apart and interpolated.
_KNOT_S, _MOST_KNOTS = 5e-4, 256


def why_withheld(phases: Phases, correction: Correction, start_s: float) -> Withheld | None:
    """Why a burst that begins at `start_s` must not be sent with these phases; None if it may be."""
    if (tracking := phases.tracking) is None:
        return "failed"
    if (age_s := start_s - phases.time_s) > correction.max_age_s:
        return "old"
    sending = np.setdiff1d(correction.senders, phases.silent).astype(int)
    if tracking.lost_since(correction.since_s)[sending].any():
        return "lost"
    return "uncertain" if tracking.predicted(age_s)[1, sending].max(initial=0) > correction.most_var else None


def rotation_rad(
    phases: Phases, correction: Correction, radio: int, start_s: float, count: int, rate_hz: float
) -> Real:
    """[sample], the phase to add to a radio's burst of `count` samples."""
    if phases.tracking is None or (model := phases.tracking.phase_models[radio]) is None:
        return np.zeros(count)
    knots = np.linspace(0, count, min(math.ceil(count / rate_hz / _KNOT_S), _MOST_KNOTS) + 1)
    phase_rad = model.phase_rad + model.mean_change_rad(start_s + knots / rate_hz - phases.time_s)
    return np.interp(np.arange(count), knots, (correction.phase_rad[radio] - phase_rad) / 2)


def corrected(
    program: Program, waveforms: Arrays, phases: Phases, correction: Correction, start_sample: int, rate_hz: float
) -> Arrays:
    """The program's waveforms with their radios' phases applied, and zeros for antennas that must stay silent.

    Each burst must have its own waveform, and a radio's bursts the same time and length.
    """
    result, phasors = list(waveforms), {}
    for burst in program.bursts if phases.tracking is not None else ():
        waveform = waveforms[burst.waveform]
        if burst.radio not in phasors:
            start_s = (start_sample + burst.start_sample) / rate_hz
            angle = rotation_rad(phases, correction, burst.radio, start_s, len(waveform), rate_hz)
            # Single precision is faster, and keeps enough digits once the whole cycles are taken off.
            angle = (angle - 2 * np.pi * round(angle[0] / (2 * np.pi))).astype(np.float32)
            phasors[burst.radio] = np.cos(angle) + 1j * np.sin(angle)
        is_silent = phases.tracking and phases.tracking.radio.index(burst.radio) + burst.channel in phases.silent
        result[burst.waveform] = np.zeros_like(waveform) if is_silent else waveform * phasors[burst.radio]
    return tuple(result)
