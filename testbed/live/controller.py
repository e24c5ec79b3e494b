"""The controller: sets the other processes up, and orders rounds ahead of time."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from testbed.live.crew import Crew, Interrupted
from testbed.live.messages import Hello, Opened, Play, Ready, Record, Recorded, Work
from testbed.live.orders import open_order, program_of, session_of
from testbed.model.lab import Lab
from testbed.model.schedule import Schedule
from testbed.model.session import Session
from testbed.model.tally import Tally

# Rounds ordered but not yet recorded. It bounds every queue, and so the memory of every process.
_ROUNDS_AHEAD = 4
_PATIENCE_S = 300.0
_RADIO_FRAME_S = 10e-3


@dataclass(frozen=True)
class Job:
    """`rounds` of 0 runs until interrupted. With no `publish` address the run makes up its own."""

    lab: Lab
    lab_text: str
    schedule: Schedule
    folder: Path
    rounds: int
    publish: str | None


@dataclass
class Progress:
    """A run so far. `session` is set once the recording has begun."""

    session: Session | None = None
    publish: str | None = None
    tally: Tally = field(default_factory=Tally)
    messages_lost: int = 0
    interrupted: bool = False


@contextmanager
def _noting_interrupts(progress: Progress) -> Iterator[None]:
    def note(*_: object) -> None:
        progress.interrupted = True

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(job: Job, report: Callable[[Progress], None]) -> Progress:
    """Calibrate and record, calling `report` when the rounds begin and after each."""
    progress = Progress()

    def count(recorded: Recorded) -> None:
        progress.tally.add(recorded.round, recorded.faults, recorded.verdict, recorded.residual_db)
        report(progress)

    with _noting_interrupts(progress), Crew(lambda: progress.interrupted) as crew:
        with suppress(Interrupted):
            first_sample = _set_up(crew, job, progress)
            report(progress)
            ordered = 0
            while not job.rounds or progress.tally.seen < job.rounds:
                while ordered < progress.tally.seen + _ROUNDS_AHEAD and (not job.rounds or ordered < job.rounds):
                    crew.send("agent", Play(ordered, first_sample + ordered * job.schedule.period_samples))
                    ordered += 1
                count(crew.expect("recorder", Recorded, _PATIENCE_S))
        for recorded in crew.stop():
            count(recorded)
        progress.messages_lost = crew.messages_lost
    return progress


def _set_up(crew: Crew, job: Job, progress: Progress) -> int:
    """Returns the sample at which the first round's frame begins."""
    crew.expect("agent", Hello, _PATIENCE_S)
    crew.send("agent", open_order(job.lab, job.schedule))
    opened = crew.expect("agent", Opened, _PATIENCE_S)
    rate_hz = opened.settings[0].sample_rate_hz
    session = session_of(job.lab, job.schedule, opened.settings, time.time() - opened.now_sample / rate_hz)

    crew.expect("worker", Hello, _PATIENCE_S)
    crew.send("worker", Work(session, crew.address("recorder"), job.publish or crew.address("calibrations")))
    progress.publish = crew.expect("worker", Ready, _PATIENCE_S).publish
    # The recorder comes last: it replaces an older recording, which a failed start must not cost.
    crew.expect("recorder", Hello, _PATIENCE_S)
    crew.send("recorder", Record(session, str(job.folder), job.lab_text))
    crew.expect("recorder", Ready, _PATIENCE_S)
    progress.session = session

    crew.send("agent", *program_of(session.schedule, (crew.address("worker"), crew.address("recorder"))))
    crew.expect("agent", Ready, _PATIENCE_S)
    frame = round(_RADIO_FRAME_S * rate_hz)
    return (opened.now_sample // frame + 1) * frame
