"""The controller of `testbed run`: sets the other processes up, and keeps the rounds coming."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from testbed.live.crew import WATCH, Crew, Gateway, Interrupted
from testbed.live.fleet import Fleet, local_roles
from testbed.live.messages import Arrays, Capture, Hello, Ready, Record, Recorded, Settled, Work
from testbed.live.metronome import Metronome
from testbed.live.orders import queued_captures
from testbed.model.lab import Lab
from testbed.model.schedule import Schedule
from testbed.model.session import Session
from testbed.model.tally import NOT_RECORDED, Tally

_CONSUMERS = ("worker", "recorder")
_RECORDER_SILENCE_S = 10.0


@dataclass(frozen=True)
class Job:
    """`rounds` of 0 runs until interrupted. With no `publish` address the run makes up its own."""

    lab: Lab
    lab_text: str
    schedule: Schedule
    gateway: Gateway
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
    frames_skipped: int = 0
    restarted_radios: list[int] = field(default_factory=list)


def run(job: Job, report: Callable[[Progress], None], say: Callable[[str], None]) -> Progress:
    """Calibrate and record, calling `report` when the rounds begin and after each, and `say` with any news."""
    progress = Progress()

    def count(recorded: Recorded) -> None:
        progress.tally.add(recorded.round, recorded.faults, recorded.verdict, recorded.residual_db, recorded.findings)
        report(progress)

    with Crew([*local_roles(job.lab), *_CONSUMERS], job.gateway) as crew:
        with Fleet(crew, job.lab, job.schedule, say) as fleet, suppress(Interrupted):
            session = _set_up(crew, fleet, job, progress)
            report(progress)
            _play(crew, fleet, Metronome(fleet, job.lab, session.schedule, job.rounds), job, progress, count)
        for recorded in crew.stop():
            count(recorded)
        progress.messages_lost, progress.restarted_radios = crew.messages_lost, fleet.restarted_radios
    return progress


def _play(
    crew: Crew, fleet: Fleet, metronome: Metronome, job: Job, progress: Progress, count: Callable[[Recorded], None]
) -> None:
    """Real radios wait only for the worker. Simulated ones can wait for the recorder too, and so lose nothing."""
    settled, heard_s = 0, time.monotonic()

    def news() -> Recorded | Settled | None:
        metronome.order_due_rounds()
        body = crew.take("worker", Settled) or crew.take("recorder", Recorded)
        if body is None and 0 < job.rounds <= settled and time.monotonic() > heard_s + _RECORDER_SILENCE_S:
            # The recorder's queue was full when the last rounds came, so it will never speak of them.
            return Recorded(job.rounds - 1, (NOT_RECORDED,), None, None)
        return body

    while not job.rounds or progress.tally.seen < job.rounds:
        body, heard_s = crew.wait(news, "the next round"), time.monotonic()
        if isinstance(body, Recorded if job.lab.is_simulated else Settled):
            fleet.settle(body.round)
        if isinstance(body, Recorded):
            progress.frames_skipped = metronome.frames_skipped
            count(body)
        elif not job.lab.is_simulated:
            settled = body.round + 1


def _set_up(crew: Crew, fleet: Fleet, job: Job, progress: Progress) -> Session:
    fleet.bring_up()
    session = fleet.session(job.schedule)

    crew.expect("worker", Hello)
    publish = job.publish or crew.address("calibrations")
    work = Work(
        session,
        crew.address("recorder"),
        publish,
        job.gateway.keys,
        job.gateway.workers,
        # An echo is of no use without the round that it answers.
        newest_only=not (job.lab.is_simulated or session.schedule.echo),
        glimpses=crew.address(WATCH),
        folder=str(job.folder.resolve()),
    )
    crew.send("worker", work)
    progress.publish = crew.expect("worker", Ready).publish
    # The recorder comes last: it replaces an older recording, which a failed start must not cost.
    crew.expect("recorder", Hello)
    crew.send("recorder", Record(session, str(job.folder), job.lab_text))
    crew.expect("recorder", Ready)
    progress.session = session

    # Other hosts reach only the controller, so there is one port to open and to guard.
    relays = [crew.push_to(role, queued_captures(session.schedule, job.lab.rounds_ahead)) for role in _CONSUMERS]

    def relay(capture: Capture, arrays: Arrays) -> None:
        for outbox in relays:
            outbox.send(capture, arrays)

    fleet.on_capture = relay
    fleet.load(session.schedule, tuple(crew.address(role) for role in _CONSUMERS))
    return session
