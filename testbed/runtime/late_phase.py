"""The last step of a calibrated burst, which the agent takes just before it hands the burst to the radios.

The burst has already been divided by the coefficients of an earlier calibration, whose phase was a_c for this radio.
With a(t) the radio's phase as predicted from the newest round, each sample is multiplied by

    exp(-j (a(t) - a_c) / 2)
"""

import math

import numpy as np

from testbed.bus.messages import Arrays, Correction, Phases, Program, Withheld
from testbed.core.phase_model import Tracking, predicted
from testbed_drivers.radio import Samples

# The prediction is smooth, so it is computed at knots about this far apart and interpolated.
_KNOT_S, _MOST_KNOTS, _BLOCK_SAMPLES = 5e-4, 256, 256


def why_withheld(phases: Phases, correction: Correction, start_s: float) -> Withheld | None:
    """Why a burst that begins at `start_s` must not be sent with these phases; None if it may be."""
    if (tracking := phases.tracking) is None:
        return "failed"
    if (age_s := start_s - phases.time_s) > correction.max_age_s:
        return "old"
    sending = [antenna for antenna in correction.senders if antenna not in phases.silent]
    if tracking.lost_since(correction.since_s)[sending].any():
        return "lost"
    return "uncertain" if tracking.predicted(age_s)[1, sending].max(initial=0) > correction.most_var else None


def _factors(tracking: Tracking, correction: Correction, age_s: float, count: int, rate_hz: float) -> list[Samples]:
    """Two factors whose product, flattened, is each radio's phasor for a burst that begins `age_s` after its round.

    The phase is linear between knots. So the phasor of sample 256 b + k after a knot is a factor [radio, knot, b, 1]
    times a factor [radio, knot, 1, k], which takes far fewer exponentials than there are samples.
    """
    blocks = -(-count // _BLOCK_SAMPLES)
    between = -(-blocks // min(math.ceil(count / rate_hz / _KNOT_S), _MOST_KNOTS))
    knots = np.arange(-(-blocks // between) + 1) * (between * _BLOCK_SAMPLES)
    since_rad = np.subtract([one.phase_rad if one else 0 for one in tracking.phase_models], correction.phase_rad)
    knot_rad = (
        -(since_rad[:, None] + predicted(tracking.phase_models, age_s + knots / rate_hz)[0])[:, :, None, None] / 2
    )
    sample_rad = (knot_rad[:, 1:] - knot_rad[:, :-1]) / knots[1]
    of_block = knot_rad[:, :-1] + sample_rad * np.arange(0, knots[1], _BLOCK_SAMPLES)[:, None]
    return [np.exp(1j * angle).astype(np.complex64) for angle in (of_block, sample_rad * np.arange(_BLOCK_SAMPLES))]


def corrected(
    program: Program, waveforms: Arrays, phases: Phases, correction: Correction, start_sample: int, rate_hz: float
) -> Arrays:
    """The program's waveforms with their radios' phases applied, and zeros for antennas that must stay silent.

    Each burst must have its own waveform, and all the same time and length.
    """
    if (tracking := phases.tracking) is None or not program.bursts:
        return waveforms
    result, phasors, count = list(waveforms), {}, len(waveforms[0])
    age_s = (start_sample + program.bursts[0].start_sample) / rate_hz - phases.time_s
    of_block, of_place = _factors(tracking, correction, age_s, count, rate_hz)
    for burst in program.bursts:
        if tracking.radio.index(radio := burst.radio) + burst.channel in phases.silent:
            result[burst.waveform] = np.zeros(count, np.complex64)
        elif tracking.phase_models[radio] is not None:
            if radio not in phasors:
                phasors = {radio: (of_block[radio] * of_place[radio]).ravel()[:count]}
            result[burst.waveform] = waveforms[burst.waveform] * phasors[radio]
    return tuple(result)
