"""Builds the slots of a user's bursts, captures and soundings, with the guards that each needs."""

import math
from collections.abc import Sequence

import msgspec

from testbed.beams.burst_filter import spread_samples
from testbed.config.lab import Lab
from testbed.core.schedule import Numerology, Payload, Schedule, Span
from testbed.plan.frame import turnaround_samples
from testbed.plan.timeline import Extent
from testbed.runtime.orders import IDLE_SAMPLES, program_of, program_sending
from testbed.runtime.slots import SlotRequest
from testbed_drivers.radio import Samples

# The least allowance for the chains' delay, and for the tails of the radios' filters.
_TAIL_SAMPLES = 256


class SlotBuilder:
    """`lab` has the users among its radios. Sample 0 of a slot is the first of the user's own signal."""

    def __init__(self, lab: Lab, numerology: Numerology) -> None:
        self._antenna_radio, self._antennas = lab.antenna_radio, lab.array_antennas
        radios = range(len(lab.radios))
        self.array_radios = tuple(radios[: self._antenna_radio[self._antennas - 1] + 1])
        self.user_radios = tuple(radios[len(self.array_radios) :])
        self._turnaround, self._spread = turnaround_samples(lab), spread_samples(numerology)
        latency_samples = math.ceil(lab.simulation.latency_s * numerology.sample_rate_hz)
        self._delay = max(self._spread, _TAIL_SAMPLES, 2 * latency_samples)

    def burst_extent(self, count: int) -> Extent:
        """The array's radios capture briefly before a burst, and the users until it has passed."""
        first = -self._spread - _TAIL_SAMPLES - IDLE_SAMPLES
        return Extent(count, Span(first, count + self._spread + self._delay + self._turnaround - first))

    def burst(self, waveforms: Sequence[Samples | None], count: int, early_samples: int = 0) -> SlotRequest:
        """Each antenna's waveform begins `early_samples` before the signal of `count` samples that it was made from."""
        busy = self.burst_extent(count).busy
        idle, heard = Span(busy.start, IDLE_SAMPLES), Span(0, count + self._spread + self._delay)
        captures = (idle,) * len(self.array_radios) + (heard,) * len(self.user_radios)
        program = program_sending(self._antenna_radio, captures, Payload(-early_samples, waveforms), self.array_radios)
        return SlotRequest(*program, busy, count)

    def capture(self, count: int, users_send: Sequence[Samples | None]) -> SlotRequest:
        idle = Span(-_TAIL_SAMPLES - IDLE_SAMPLES, IDLE_SAMPLES)
        captures = (Span(0, count),) * len(self.array_radios) + (idle,) * len(self.user_radios)
        program = program_sending(
            self._antenna_radio, captures, Payload(0, users_send, self._antennas), self.user_radios
        )
        longest = max([count, *(len(one) for one in users_send if one is not None)])
        return SlotRequest(*program, Span(idle.start, longest + self._delay + self._turnaround - idle.start), longest)

    def pilots(self, schedule: Schedule) -> SlotRequest:
        """One round of a schedule for all the radios, with its first pilot at sample 0."""
        program, waveforms = program_of(schedule)
        first = schedule.on_air.start
        program = msgspec.structs.replace(
            program,
            bursts=tuple(msgspec.structs.replace(one, start_sample=one.start_sample - first) for one in program.bursts),
            captures=tuple(span.moved(-first) for span in program.captures),
        )
        used = Span.around([*schedule.captures, schedule.on_air]).moved(-first)
        return SlotRequest(program, waveforms, Span(used.start, used.count + self._turnaround), schedule.on_air.count)
