"""The controller of `testbed run`: sets the other processes up, and keeps the rounds coming."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import msgspec

from testbed.live.crew import WATCH, Crew, Ended, Gateway, Interrupted
from testbed.live.fleet import Fleet, local_roles
from testbed.live.messages import (
    AnyBody,
    Arrays,
    Capture,
    ClosingAnnounced,
    Hello,
    Ready,
    Record,
    Recorded,
    RecordingStopped,
    Settled,
    Work,
    WorkerRestarted,
)
from testbed.live.metronome import Metronome
from testbed.live.orders import queued_captures
from testbed.live.publisher import announce_for_lost_worker
from testbed.model.calibration import load_calibration
from testbed.model.errors import InputError
from testbed.model.lab import Lab
from testbed.model.schedule import Schedule
from testbed.model.session import Session
from testbed.model.tally import NOT_RECORDED, Tally
from testbed.store.output import CALIBRATION

T = TypeVar("T")

_CONSUMERS = ("worker", "recorder")
_RECORDER_SILENCE_S = 10.0
_MOST_RESTARTS_RUNNING = 3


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
    messages_rejected: int = 0
    worker_restarts: int = 0
    recording_stopped: RecordingStopped | None = None
    frames_skipped: int = 0
    restarted_radios: list[int] = field(default_factory=list)


def run(job: Job, report: Callable[[Progress], None], say: Callable[[str], None]) -> Progress:
    """Calibrate and record, calling `report` when the rounds begin and after each, and `say` with any news."""
    with Crew([*local_roles(job.lab), *_CONSUMERS], job.gateway) as crew:
        under_way = _Run(job, crew, report, say)
        try:
            with Fleet(crew, job.lab, job.schedule, say) as fleet, suppress(Interrupted):
                under_way.play(fleet)
        finally:
            under_way.end()
        for body in crew.stop():
            under_way.count(body)
    progress = under_way.progress
    progress.messages_lost, progress.messages_rejected = crew.messages_lost, crew.messages_rejected
    progress.restarted_radios = fleet.restarted_radios
    return progress


class _Run:
    def __init__(self, job: Job, crew: Crew, report: Callable[[Progress], None], say: Callable[[str], None]) -> None:
        self._job, self._crew, self._report, self._say = job, crew, report, say
        self.progress = Progress()
        # Of the worker, since it last gave a calibration.
        self._deaths = 0
        # Set once there can be calibrations.
        self._work: Work | None = None
        self._rounds_ordered = 0

    def end(self) -> None:
        """End the processes, and tell the subscribers if the worker could not: it may be dead, hung or new."""
        self._crew.end()
        path = self._job.folder / CALIBRATION
        if self._work is None or self._crew.take("worker", ClosingAnnounced) is not None or not path.is_file():
            return
        try:
            last = load_calibration(path)
            announce_for_lost_worker(self._work, last, self._rounds_ordered, last._run_end.closed_s or 0.0)
        except InputError as error:
            self._say(f"Subscribers could not be told that the radios are closed. {error}")

    def count(self, body: AnyBody) -> None:
        progress = self.progress
        if isinstance(body, RecordingStopped):
            progress.recording_stopped = body
            self._say(f"{body.reason}: the recording stops before round {body.round}. The run goes on publishing.")
        elif isinstance(body, Recorded):
            progress.tally.add(body.round, body.faults, body.verdict, body.residual_db, body.findings)
            self._deaths *= body.verdict is None
            self._report(progress)

    def play(self, fleet: Fleet) -> None:
        """Real radios wait only for the worker. Simulated ones can wait for the recorder too, and so lose nothing."""
        job, crew, progress = self._job, self._crew, self.progress
        self._work = work = self._set_up(fleet)
        metronome = Metronome(fleet, job.lab, work.session.schedule, job.rounds)
        settled, heard_s = 0, time.monotonic()

        def news() -> AnyBody | None:
            metronome.order_due_rounds()
            self._rounds_ordered = metronome.ordered
            body = (
                crew.take("worker", Settled)
                or crew.take("recorder", RecordingStopped)
                or crew.take("recorder", Recorded)
            )
            if body is None and 0 < job.rounds <= settled and time.monotonic() > heard_s + _RECORDER_SILENCE_S:
                # The recorder's queue was full when the last rounds came, so it will never speak of them.
                return Recorded(job.rounds - 1, (NOT_RECORDED,), None, None)
            return body

        while not job.rounds or progress.tally.seen < job.rounds:
            try:
                body = crew.wait(news, "the next round")
            except Ended as ended:
                self._replace_worker(ended)
                self._brief_worker(msgspec.structs.replace(work, first_round=metronome.ordered))
                crew.send("recorder", WorkerRestarted(metronome.ordered, progress.worker_restarts))
                body = Settled(metronome.ordered - 1)
            heard_s = time.monotonic()
            if isinstance(body, Recorded if job.lab.is_simulated else Settled):
                fleet.settle(body.round)
            if isinstance(body, Settled) and not job.lab.is_simulated:
                settled = body.round + 1
            progress.frames_skipped = metronome.frames_skipped
            self.count(body)

    def _replace_worker(self, ended: Ended) -> None:
        """Raises `ended` if it is another's, or if the worker would only end again."""
        self._deaths += 1
        if ended.role != "worker" or self._deaths > _MOST_RESTARTS_RUNNING:
            raise ended
        self._say(f"The worker ended with status {ended.status}. Starting it again.")
        self.progress.worker_restarts += 1
        self._crew.restart("worker")

    def _with_a_worker(self, step: Callable[[], T]) -> T:
        """`step` is begun again whenever the worker has to be."""
        while True:
            try:
                return step()
            except Ended as ended:
                self._replace_worker(ended)

    def _brief_worker(self, work: Work) -> str | None:
        """Returns where it publishes."""

        def brief() -> Ready:
            self._crew.expect("worker", Hello)
            self._crew.send("worker", work)
            return self._crew.expect("worker", Ready)

        return self._with_a_worker(brief).publish

    def _set_up(self, fleet: Fleet) -> Work:
        job, crew, progress = self._job, self._crew, self.progress
        self._with_a_worker(fleet.bring_up)
        session = fleet.session(job.schedule)
        work = Work(
            session,
            crew.address("recorder"),
            job.publish or crew.address("calibrations"),
            job.gateway.keys,
            job.gateway.workers,
            # An echo is of no use without the round that it answers.
            newest_only=not (job.lab.is_simulated or session.schedule.echo),
            glimpses=crew.address(WATCH),
            folder=str(job.folder.resolve()),
        )
        # With any wildcard filled in, so that subscribers find a restarted worker in the same place.
        work = msgspec.structs.replace(work, publish=self._brief_worker(work))
        progress.publish = work.publish

        def despite_restarts(step: Callable[[], object]) -> None:
            restarts = progress.worker_restarts
            self._with_a_worker(step)
            if progress.worker_restarts > restarts:
                self._brief_worker(work)

        # The recorder comes last: it replaces an older recording, which a failed start must not cost.
        despite_restarts(lambda: crew.expect("recorder", Hello))
        crew.send("recorder", Record(session, str(job.folder), job.lab_text))
        despite_restarts(lambda: crew.expect("recorder", Ready))
        progress.session = session

        # Other hosts reach only the controller, so there is one port to open and to guard.
        relays = [crew.push_to(role, queued_captures(session.schedule, job.lab.rounds_ahead)) for role in _CONSUMERS]

        def relay(capture: Capture, arrays: Arrays) -> None:
            for outbox in relays:
                outbox.send(capture, arrays)

        fleet.on_capture = relay
        despite_restarts(lambda: fleet.load(session.schedule, tuple(crew.address(role) for role in _CONSUMERS)))
        self._report(progress)
        return work
