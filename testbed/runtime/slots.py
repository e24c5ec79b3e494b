"""A slot is one use of the radios that is not a calibration round: a burst, a capture, or trial pilots."""

from concurrent.futures import Future
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.bus.messages import Arrays, Correction, Phases, Played, Program, Withheld
from testbed.core.schedule import Span
from testbed_drivers.radio import Samples

# The faults that the controller gives a radio whose agent is away, or leaves during the slot.
AGENT_AWAY, AGENT_LOST = "offline", "agent lost"


@dataclass(frozen=True)
class SlotRequest:
    """What every radio is to do. Samples count from the slot's start.

    Attributes:
        busy: The time for which the slot needs the radios, with its guards.
        count: The samples of the signal itself, which begins at sample 0.
        handover_s: [radio], how long ahead each is to be handed its part. If empty, they get it at once.
        round: Which round of the program's cycle to play.
    """

    program: Program
    waveforms: Arrays
    busy: Span
    count: int = 0
    handover_s: tuple[float, ...] = ()
    correction: Correction | None = None
    round: int = 0

    @property
    def size_bytes(self) -> int:
        return sum(waveform.nbytes for waveform in self.waveforms)


@dataclass
class SlotResult:
    """`captures` and `faults` are by radio. `phases` are the oldest that any agent applied."""

    start_sample: int
    captures: dict[int, Samples] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    phases: Phases | None = None
    withheld: Withheld | None = None


class QueuedSlot:
    """A request with its time. `outcome` is set, on the controller's thread, once every agent has answered."""

    def __init__(self, request: SlotRequest, start_sample: int, number: int) -> None:
        self.request, self.start_sample, self.number = request, start_sample, number
        self.busy = request.busy.moved(start_sample)
        self.result = SlotResult(start_sample)
        self.awaited_agents: set[str] = set()
        self.outcome: Future[SlotResult] = Future()

    def take(self, played: Played, arrays: Arrays, channels: dict[int, int]) -> dict[int, str]:
        """Take in one agent's answer, and return its faults by radio. `channels` counts those of each of its radios."""
        program, result, captures = self.request.program, self.result, iter(arrays)
        faults = {radio: fault for radio, fault in zip(channels, played.faults, strict=True) if fault}
        for radio in [one for one in channels if one not in program.idle and one not in faults]:
            capture, wanted = next(captures, None), ((channels[radio], program.captures[radio].count), "<c8")
            if capture is None or (capture.shape, capture.dtype.str) != wanted or not np.isfinite(capture).all():
                faults[radio] = "malformed"
            else:
                result.captures[radio] = capture
        if any(burst.radio in channels for burst in program.bursts):
            result.withheld = result.withheld or played.withheld
            if played.phases and (result.phases is None or played.phases.time_s < result.phases.time_s):
                result.phases = played.phases
        return faults

    def release(self) -> None:
        """Let go of the samples, once the result has been passed on."""
        self.request, self.result, self.outcome = replace(self.request, waveforms=()), SlotResult(0), Future()
