"""The controller's dealings with the worker and the recorder: it sets them up, counts rounds, and restarts a worker."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import msgspec

import testbed.calibrate.pipeline  # noqa: F401  Declares its checks' kinds of finding, which `RunStats` looks up.
from testbed.bus.messages import (
    AnyBody,
    Arrays,
    Capture,
    ClosingAnnounced,
    Hello,
    Published,
    Ready,
    Record,
    Recorded,
    RecordingStopped,
    SentBurst,
    SentBursts,
    Settled,
    Work,
    WorkerRestarted,
    unpack_calibration,
)
from testbed.bus.publisher import announce_for_lost_worker
from testbed.bus.telemetry import WATCH
from testbed.calibrate.own_estimator import ESTIMATOR_FAILED
from testbed.config.lab import Lab
from testbed.core.calibration import Calibration, added_to, load_calibration, run_end_of, with_run_end
from testbed.core.errors import InputError
from testbed.core.phase_history import PhaseHistory
from testbed.core.round_fault import NOT_RECORDED, RoundFault, as_text, from_text
from testbed.core.run_config import RunConfig
from testbed.core.run_end import RunEnd
from testbed.core.run_stats import RunStats
from testbed.core.schedule import Schedule
from testbed.core.user_results import Burst
from testbed.io.output import CALIBRATION
from testbed.io.recording.compact_writer import Kept
from testbed.runtime.agent_manager import AgentManager, local_roles
from testbed.runtime.event_log import EventLog
from testbed.runtime.orders import queued_captures
from testbed.runtime.scheduler import Scheduler
from testbed.runtime.supervisor import LOCAL_AGENT, Ended, Gateway, ProcessSupervisor

T = TypeVar("T")

_RECORDER_SILENCE_S = 10.0
_MOST_RESTARTS_RUNNING = 3
_WATCHED_BURSTS, _WATCHED_EVERY_S = 100, 0.25


@dataclass(frozen=True)
class Job:
    """What a controller is to do. `lab` has all the radios to open, and `schedule` those that calibrate.

    Attributes:
        rounds: How many rounds to play; 0 for no end, and None for no calibration at all.
        folder: Where to record, if anywhere.
        publish: Where to publish. With none, the run makes up its own address.
        has_users_slots: Whether a user's bursts and captures will share the radios with the rounds.
        duration_s: How long after its first round the run ends at the latest, by the wall clock.
        kept, max_gb: What a compact recording keeps of each round, and its largest size. With no `kept` it is plain.
    """

    lab: Lab
    schedule: Schedule
    gateway: Gateway
    rounds: int | None = None
    folder: Path | None = None
    lab_text: str = ""
    publish: str | None = None
    has_users_slots: bool = False
    duration_s: float | None = None
    kept: Kept | None = None
    max_gb: float | None = None

    @property
    def consumers(self) -> tuple[str, ...]:
        """The roles that take the rounds' captures."""
        return () if self.rounds is None else ("worker",) if self.folder is None else ("worker", "recorder")


@dataclass
class Progress:
    """A run so far. `run_config` is set once the recording has begun. `run_stats` needs a recorder."""

    run_config: RunConfig | None = None
    publish: str | None = None
    folder: Path | None = None
    run_stats: RunStats = field(default_factory=RunStats)
    messages_lost: int = 0
    messages_rejected: int = 0
    worker_restarts: int = 0
    recording_stopped: RecordingStopped | None = None
    frames_skipped: int = 0
    round_bytes: int = 0
    restarted_radios: list[int] = field(default_factory=list)


class CalibrationRun:
    """Real radios wait only for the worker. Simulated ones can wait for the recorder too, and so lose nothing.

    Attributes:
        settled: How many rounds the worker has finished with since `begin`.
        calibrations: How many of all its rounds gave a calibration, if it sends those.
        faults: Why those that were discarded were.
    """

    def __init__(
        self,
        job: Job,
        supervisor: ProcessSupervisor,
        progress: Progress,
        report: Callable[[Progress], None],
        say: Callable[[str], None],
    ) -> None:
        self._job, self._supervisor, self.progress, self._report, self._say = job, supervisor, progress, report, say
        # How often the worker has died since it last gave a calibration.
        self._deaths = self._recordings = self.settled = self.calibrations = self._rounds_ordered = 0
        self.faults = Counter[RoundFault]()
        self._estimator_failed, self._heard_s = False, time.monotonic()
        # Set once there can be calibrations.
        self._work: Work | None = None
        self._newest: Calibration | None = None
        self.events, self._bursts = EventLog(), deque[SentBurst](maxlen=_WATCHED_BURSTS)
        self._bursts_noted, self._bursts_told, self._bursts_due_s = 0, 0, 0.0
        self.history, self._run_end = PhaseHistory(), RunEnd(severity="fail")

    def begin(self, agent_manager: AgentManager) -> None:
        """Set up the worker and the recorder for the radios' present settings. Later calls start a new recording."""
        job, supervisor, progress, before = self._job, self._supervisor, self.progress, self._work
        run_config = agent_manager.run_config(job.schedule)
        self._recordings += 1
        progress.folder = job.folder and (job.folder if before is None else job.folder / f"settings-{self._recordings}")
        progress.run_stats, progress.recording_stopped = RunStats(), None
        self.settled, self.faults, self.history = 0, Counter(), PhaseHistory()
        # On a simulated clock, only the controller knows which round's phases a host could have had.
        sends_phases = job.has_users_slots and not job.lab.is_simulated and bool(local_roles(job.lab))
        work = Work(
            run_config,
            supervisor.address("recorder") if job.folder else None,
            progress.publish or job.publish or supervisor.address("calibrations"),
            job.gateway.keys,
            job.gateway.workers,
            # An echo is of no use without the round that it answers.
            newest_only=not (job.lab.is_simulated or run_config.schedule.echo),
            telemetry=supervisor.address(WATCH),
            folder=str(job.folder.resolve()) if job.folder else "",
            reports="calibrations" if job.has_users_slots else "rounds",
            agent=supervisor.address(LOCAL_AGENT) if sends_phases else None,
        )
        # With any wildcard filled in, so that subscribers find a restarted worker in the same place.
        work = msgspec.structs.replace(work, publish=self._brief_worker(work, is_new=before is None))
        progress.publish = work.publish

        def despite_restarts(step: Callable[[], object]) -> None:
            restarts = progress.worker_restarts
            self.with_a_worker(step)
            if progress.worker_restarts > restarts:
                self._brief_worker(work)

        # The recorder comes last: it replaces an older recording, which a failed start must not cost.
        if progress.folder is not None:
            if before is None:
                despite_restarts(lambda: supervisor.expect("recorder", Hello))
            supervisor.send("recorder", Record(run_config, str(progress.folder), job.lab_text, job.kept, job.max_gb))
            despite_restarts(lambda: supervisor.expect("recorder", Ready))
        progress.run_config = run_config
        if before is None:
            # Other hosts reach only the controller, so there is one port to open and to guard.
            queued = queued_captures(run_config.schedule, job.lab.most_rounds_ahead)
            relays = [supervisor.push_to(role, queued) for role in job.consumers]

            def relay(capture: Capture, arrays: Arrays) -> None:
                for outbox in relays:
                    outbox.send(capture, arrays)

            agent_manager.on_capture = relay
            despite_restarts(
                lambda: agent_manager.load(run_config.schedule, tuple(map(supervisor.address, job.consumers)))
            )
            self._report(progress)
        self._work = work

    def void(self, time_s: float) -> None:
        """Mark the calibrations so far as holding only until this time, since the radios are about to change."""
        self._run_end.closed_s, self._run_end = time_s, RunEnd(severity="fail")

    def note_burst(self, burst: Burst) -> None:
        """Keep it for `testbed watch`. Any thread may call this."""
        codes = tuple(finding.code for finding in burst.findings)
        error_deg, age_s = (None if one is None else float(one) for one in (burst.phase_error_deg, burst.age_s))
        self._bursts.append(SentBurst(float(burst.time_s), burst.status, burst.sent, error_deg, age_s, codes))
        self._bursts_noted += 1

    def _tell_of_bursts(self) -> None:
        if self._work is not None and self._bursts_noted > self._bursts_told and time.monotonic() > self._bursts_due_s:
            self._bursts_told, self._bursts_due_s = self._bursts_noted, time.monotonic() + _WATCHED_EVERY_S
            self._supervisor.send("worker", SentBursts(self._bursts_told, tuple(self._bursts.copy())))

    def take_news(self, agent_manager: AgentManager, scheduler: Scheduler) -> None:
        """Act on all that the worker and the recorder have sent."""
        self._rounds_ordered, self.progress.frames_skipped = scheduler.ordered, scheduler.frames_skipped
        while (message := self._supervisor.take_message("worker", Published, Settled)) is not None:
            self._heard_s = time.monotonic()
            if isinstance(body := message.body, Published) and body.round in agent_manager.unsettled:
                calibration = with_run_end(unpack_calibration(body, message.arrays), self._run_end)
                self._newest, self._deaths = added_to(self.history, calibration), 0
                self.calibrations += 1
                scheduler.add(calibration, agent_manager.unsettled[body.round].start_sample)
            elif isinstance(body, Settled):
                self.settled = max(self.settled, body.round + 1)
                self.faults.update(from_text(body.faults))
        while (message := self._supervisor.take_message("recorder", RecordingStopped, Recorded)) is not None:
            self._heard_s = time.monotonic()
            self.count(message.body)
        self._tell_of_bursts()
        if self._job.folder is not None:
            self.events.tick(self.progress.run_stats)
        waits_for_recorder = self._job.lab.is_simulated and self._job.folder is not None
        seen = self.progress.run_stats.seen
        agent_manager.settle((min(self.settled, seen) if waits_for_recorder else self.settled) - 1)
        is_silent = not waits_for_recorder and time.monotonic() > self._heard_s + _RECORDER_SILENCE_S
        if is_silent and self._job.folder and scheduler.rounds_are_ordered and seen < scheduler.ordered <= self.settled:
            # The recorder's queue was full when the last rounds came, so it will never report them.
            self.count(Recorded(scheduler.ordered - 1, as_text([NOT_RECORDED]), None, None))

    def has_finished(self, scheduler: Scheduler) -> bool:
        """Whether the last round that the scheduler is to order has been solved and recorded."""
        done = self.settled if self._job.folder is None else min(self.settled, self.progress.run_stats.seen)
        return scheduler.rounds_are_ordered and done >= scheduler.ordered

    def count(self, body: AnyBody) -> None:
        progress = self.progress
        if isinstance(body, RecordingStopped):
            progress.recording_stopped = body
            self._say(f"{body.reason}: the recording stops before round {body.round}. The run goes on publishing.")
        elif isinstance(body, Recorded):
            progress.run_stats.add(body.round, from_text(body.faults), body.verdict, body.residual_db, body.findings)
            self.events.add(body.round, from_text(body.faults), None if body.verdict is None else body.findings)
            if body.verdict is not None:
                self._deaths, progress.round_bytes = 0, body.size_bytes
            for finding in body.findings:
                if finding.code == ESTIMATOR_FAILED.code and not self._estimator_failed:
                    self._estimator_failed = True
                    self._say(f"Round {body.round} failed, and the run goes on. {finding.message}")
            self._report(progress)

    def recover(self, ended: Ended, next_round: int) -> None:
        """Restart the worker during the rounds. Raises `ended` as `_replace_worker` does."""
        self._replace_worker(ended)
        if self._work is not None:
            self._brief_worker(msgspec.structs.replace(self._work, first_round=next_round))
        if self._job.folder is not None:
            self._supervisor.send("recorder", WorkerRestarted(next_round, self.progress.worker_restarts))
        self.settled = next_round

    def end(self, closed_s: float) -> None:
        """End the processes, and tell the subscribers if the worker could not: it may be dead, hung or new."""
        self.void(closed_s)
        self._supervisor.end()
        while (message := self._supervisor.take_message("recorder", RecordingStopped, Recorded)) is not None:
            self.count(message.body)
        self.events.tick(self.progress.run_stats, is_last=True)
        if self._work is None or self._supervisor.take("worker", ClosingAnnounced) is not None:
            return
        try:
            if self._newest is not None:
                announce_for_lost_worker(self._work, self._newest, self._rounds_ordered, closed_s)
            elif (folder := self.progress.folder) and self.progress.run_stats.used and (folder / CALIBRATION).is_file():
                last = load_calibration(folder / CALIBRATION)
                announce_for_lost_worker(self._work, last, self._rounds_ordered, run_end_of(last).closed_s or 0.0)
        except InputError as error:
            self._say(f"Subscribers could not be told that the radios are closed. {error}")

    def _replace_worker(self, ended: Ended) -> None:
        """Restarts the worker. Raises `ended` if another process ended, or if the worker keeps dying."""
        self._deaths += 1
        if ended.role != "worker" or self._deaths > _MOST_RESTARTS_RUNNING:
            raise ended
        self._say(f"The worker ended with status {ended.status}. Starting it again.")
        self.progress.worker_restarts += 1
        self._supervisor.restart("worker")

    def with_a_worker(self, step: Callable[[], T]) -> T:
        """Runs `step`, and repeats it after each restart of the worker."""
        while True:
            try:
                return step()
            except Ended as ended:
                self._replace_worker(ended)

    def _brief_worker(self, work: Work, is_new: bool = True) -> str | None:
        """Sends the worker its job, and returns the address at which it publishes. A new worker says hello first."""
        restarts = self.progress.worker_restarts

        def brief() -> Ready:
            if is_new or self.progress.worker_restarts > restarts:
                self._supervisor.expect("worker", Hello)
            self._supervisor.send("worker", work)
            return self._supervisor.expect("worker", Ready)

        return self.with_a_worker(brief).publish
