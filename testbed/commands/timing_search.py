"""Sends a test burst from one antenna at a time, and finds the padding and lead-in that its radio needs."""

from collections.abc import Sequence

import msgspec
import numpy as np

from testbed.core.arrays import Complex, power
from testbed.core.capture import FULL_SCALE
from testbed.core.run_config import Round
from testbed.core.schedule import Payload, Schedule, Span
from testbed.diagnostics.padding import Padding
from testbed.phy.burst_timing import BurstTiming, margin_samples, measure_timing, timing_burst
from testbed.runtime.probe import Probe
from testbed_drivers.radio import PILOT_RMS

_ROUNDS, _MOST_LISTENERS = 4, 8
# No lead-in, and the one zero that turns the carrier off.
_BARE = (0, 1)


def measure_padding(probe: Probe, all_links: Schedule) -> dict[int, Padding]:
    """Return the padding that each radio needs, for those that could be measured. Their settings are restored."""
    agent_manager, burst = probe.agent_manager, timing_burst(all_links.numerology)
    written = [agent_manager.settings[radio] for radio in sorted(agent_manager.settings)]
    span = Span(0, len(burst) + 2 * margin_samples(burst))
    period_samples = max(all_links.period_samples, 2 * span.count)
    schedule = msgspec.structs.replace(all_links, captures=(span,) * len(written), period_samples=period_samples)
    waveforms = (PILOT_RMS * burst[None]).astype(np.complex64)

    probe.set_padding([_BARE] * len(written))
    timings: dict[int, list[BurstTiming]] = {}
    for antenna, radio in enumerate(schedule.antenna_radio):
        # A driver that cannot change its padding has kept the lab file's.
        if (
            agent_manager.settings[radio].burst_lead_in_samples,
            agent_manager.settings[radio].burst_padding_samples,
        ) == _BARE:
            _, rounds = probe.play(schedule, _ROUNDS, Payload(margin_samples(burst), waveforms, antenna), "timing")
            if (timing := _timing_of(burst, rounds, antenna)) is not None:
                timings.setdefault(radio, []).append(timing)
    probe.set_padding([(one.burst_lead_in_samples, one.burst_padding_samples) for one in written])
    prefix_samples = schedule.numerology.prefix_samples
    return {radio: Padding.of(written[radio], own, prefix_samples) for radio, own in timings.items()}


def _timing_of(burst: Complex, rounds: Sequence[Round], sender: int) -> BurstTiming | None:
    """Measure a burst's timing at the strongest receivers that do not clip, as clipping hides a change of gain."""
    heard: list[Complex] = []
    for round_ in (one for one in rounds if not one.faults):
        samples = np.vstack([capture[:] for capture in round_.captures])
        loudest = np.argsort(-power(samples - samples.mean(axis=1, keepdims=True)).sum(axis=1))
        listeners = [antenna for antenna in loudest if antenna != sender and round_.peaks[antenna] < FULL_SCALE]
        heard += list(samples[listeners[:_MOST_LISTENERS]].astype(np.complex128))
    return measure_timing(burst, heard)
