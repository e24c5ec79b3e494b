"""Plays trial rounds on radios that are not calibrating, and hands their captures to the caller."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Real
from testbed.core.errors import TestbedError
from testbed.core.round_fault import RoundFault
from testbed.core.run_config import Round, RunConfig
from testbed.core.schedule import Payload, Schedule, Span
from testbed.io.bundle import Bundle
from testbed.plan.frame import turnaround_samples
from testbed.runtime.agent_manager import Refusal
from testbed.runtime.calibration_run import Job
from testbed.runtime.controller import Controller
from testbed.runtime.orders import program_of
from testbed.runtime.signals import on_ending_signals
from testbed.runtime.slots import QueuedSlot, SlotRequest, SlotResult
from testbed.runtime.supervisor import Gateway, Interrupted
from testbed_drivers.radio import RadioError

# Between trial rounds, for the padding that `check` may have raised beyond the lab file's.
_SPARE_SAMPLES = 512


def as_round(index: int, result: SlotResult, run_config: RunConfig) -> Round:
    faults = tuple(RoundFault(cause, run_config.settings[radio].name) for radio, cause in sorted(result.faults.items()))
    captures = tuple(capture for _, capture in sorted(result.captures.items()))
    return Round(index, result.start_sample, () if faults else captures, faults)


class Probe:
    def __init__(self, controller: Controller, bundle: Bundle | None) -> None:
        self.controller, self.agent_manager, self._bundle = controller, controller.agent_manager, bundle
        self._next_sample = 0

    def play(
        self, schedule: Schedule, count: int, payload: Payload | None = None, stage: str | None = None
    ) -> tuple[RunConfig, list[Round]]:
        """Play `count` rounds. With a `stage`, every capture also goes into the bundle under that name."""
        controller, run_config = self.controller, self.controller.run_config(schedule)
        program, waveforms = program_of(run_config.schedule, payload=payload)
        # Trial rounds are not solved, so the users of a round trip have nothing to echo.
        program, busy = msgspec.structs.replace(program, echo=None), Span(0, schedule.period_samples)

        def queued() -> list[QueuedSlot]:
            first = controller.scheduler.next_frame(self._next_sample)
            starts = range(first, first + count * busy.count, busy.count)
            self._next_sample = starts.stop
            return [
                controller.scheduler.queue(SlotRequest(program, waveforms, busy, round=index), start)
                for index, start in enumerate(starts)
            ]

        results = list(map(controller.outcome_of, controller.ask(queued)))
        if self._bundle is not None and stage is not None:
            self._bundle.documents.setdefault("sessions", {})[stage] = run_config
            for index, result in enumerate(results):
                for radio, settings in enumerate(run_config.settings):
                    self._bundle.add_capture(
                        stage,
                        result.captures.get(radio),
                        radio=settings.name,
                        round=index,
                        start_sample=result.start_sample + schedule.captures[radio].start,
                        sender=payload and run_config.antenna[payload.first_antenna],
                        fault=result.faults.get(radio),
                    )
        return run_config, [as_round(index, result, run_config) for index, result in enumerate(results)]

    def play_in_sets(self, parts: Sequence[tuple[RunConfig, float]], sets: int) -> list[list[Round]]:
        """Play a set of rounds back to back and evenly spaced, several times. Each part scales its pilots."""
        controller, requests = self.controller, []
        spans = [Span.around([*one.schedule.captures, one.schedule.on_air]) for one, _ in parts]
        spacing = max(span.count for span in spans) + turnaround_samples(controller.job.lab) + _SPARE_SAMPLES
        for (run_config, amplitude), span in zip(parts, spans, strict=True):
            program, waveforms = program_of(run_config.schedule)
            scaled = tuple(np.complex64(amplitude) * waveform for waveform in waveforms)
            # The rounds' middles are evenly spaced, whatever their lengths.
            requests.append(SlotRequest(program, scaled, Span(span.start - (spacing - span.count) // 2, spacing)))

        def queued() -> list[QueuedSlot]:
            first = controller.scheduler.next_frame(self._next_sample)
            self._next_sample = first + len(requests) * spacing
            return [
                controller.scheduler.queue(one, first + n * spacing - one.busy.start) for n, one in enumerate(requests)
            ]

        results = [list(map(controller.outcome_of, controller.ask(queued))) for _ in range(sets)]
        return [
            [as_round(index, result, one) for result, (one, _) in zip(own, parts, strict=True)]
            for index, own in enumerate(results)
        ]

    def set_gains(self, tx_gain_db: Real, rx_gain_db: Real) -> None:
        """Both are [radio]. Raises RadioError if a radio refuses."""
        gains_db = list(zip(tx_gain_db.tolist(), rx_gain_db.tolist(), strict=True))
        try:
            self.controller.adjust(lambda agent_manager: agent_manager.set_gains(gains_db))
        except Refusal as refusal:
            raise RadioError(str(refusal), "tuning") from None

    def set_padding(self, samples: Sequence[tuple[int, int]]) -> None:
        """Set each radio's lead-in and padding."""
        self.controller.adjust(lambda agent_manager: agent_manager.set_padding(samples))


@contextmanager
def probing(
    lab: Lab, schedule: Schedule, gateway: Gateway, say: Callable[[str], None], bundle: Bundle | None = None
) -> Iterator[Probe]:
    """Start the radios, or raise RadioError. A `bundle` keeps what was gathered, even after an error."""
    controller = Controller(Job(lab, schedule, gateway), say, bundle=bundle)
    try:
        with on_ending_signals(controller.interrupt), controller:
            yield Probe(controller, bundle)
    except Interrupted:
        raise TestbedError("Interrupted before the end. The radios are released.") from None
