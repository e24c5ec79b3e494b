"""The controller of `testbed run`: sets the other processes up, and keeps the rounds coming."""

import time
from collections.abc import Callable
from contextlib import suppress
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
    Ready,
    Record,
    Recorded,
    RecordingStopped,
    Settled,
    Work,
    WorkerRestarted,
)
from testbed.bus.publisher import announce_for_lost_worker
from testbed.bus.telemetry import WATCH
from testbed.calibrate.own_estimator import ESTIMATOR_FAILED
from testbed.config.lab import Lab
from testbed.core.calibration import load_calibration, run_end_of
from testbed.core.errors import InputError
from testbed.core.round_fault import NOT_RECORDED, as_text, from_text
from testbed.core.run_config import RunConfig
from testbed.core.run_stats import RunStats
from testbed.core.schedule import Schedule
from testbed.io.output import CALIBRATION
from testbed.runtime.agent_manager import AgentManager, local_roles
from testbed.runtime.orders import queued_captures
from testbed.runtime.scheduler import RoundScheduler
from testbed.runtime.supervisor import Ended, Gateway, Interrupted, ProcessSupervisor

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
    """A run so far. `run_config` is set once the recording has begun."""

    run_config: RunConfig | None = None
    publish: str | None = None
    run_stats: RunStats = field(default_factory=RunStats)
    messages_lost: int = 0
    messages_rejected: int = 0
    worker_restarts: int = 0
    recording_stopped: RecordingStopped | None = None
    frames_skipped: int = 0
    restarted_radios: list[int] = field(default_factory=list)


def run(job: Job, report: Callable[[Progress], None], say: Callable[[str], None]) -> Progress:
    """Calibrate and record, calling `report` when the rounds begin and after each, and `say` with any news."""
    with ProcessSupervisor([*local_roles(job.lab), *_CONSUMERS], job.gateway) as supervisor:
        under_way = _Run(job, supervisor, report, say)
        try:
            with AgentManager(supervisor, job.lab, job.schedule, say) as agent_manager, suppress(Interrupted):
                under_way.play(agent_manager)
        finally:
            under_way.end()
        for body in supervisor.stop():
            under_way.count(body)
    progress = under_way.progress
    progress.messages_lost, progress.messages_rejected = supervisor.messages_lost, supervisor.messages_rejected
    progress.restarted_radios = agent_manager.restarted_radios
    return progress


class _Run:
    def __init__(
        self, job: Job, supervisor: ProcessSupervisor, report: Callable[[Progress], None], say: Callable[[str], None]
    ) -> None:
        self._job, self._supervisor, self._report, self._say = job, supervisor, report, say
        self.progress = Progress()
        # How often the worker has died since it last gave a calibration.
        self._deaths = 0
        self._estimator_failed = False
        # Set once there can be calibrations.
        self._work: Work | None = None
        self._rounds_ordered = 0

    def end(self) -> None:
        """End the processes, and tell the subscribers if the worker could not: it may be dead, hung or new."""
        self._supervisor.end()
        path = self._job.folder / CALIBRATION
        if self._work is None or self._supervisor.take("worker", ClosingAnnounced) is not None or not path.is_file():
            return
        try:
            last = load_calibration(path)
            announce_for_lost_worker(self._work, last, self._rounds_ordered, run_end_of(last).closed_s or 0.0)
        except InputError as error:
            self._say(f"Subscribers could not be told that the radios are closed. {error}")

    def count(self, body: AnyBody) -> None:
        progress = self.progress
        if isinstance(body, RecordingStopped):
            progress.recording_stopped = body
            self._say(f"{body.reason}: the recording stops before round {body.round}. The run goes on publishing.")
        elif isinstance(body, Recorded):
            progress.run_stats.add(body.round, from_text(body.faults), body.verdict, body.residual_db, body.findings)
            if body.verdict is not None:
                self._deaths = 0
            for finding in body.findings:
                if finding.code == ESTIMATOR_FAILED.code and not self._estimator_failed:
                    self._estimator_failed = True
                    self._say(f"Round {body.round} failed, and the run goes on. {finding.message}")
            self._report(progress)

    def play(self, agent_manager: AgentManager) -> None:
        """Real radios wait only for the worker. Simulated ones can wait for the recorder too, and so lose nothing."""
        job, supervisor, progress = self._job, self._supervisor, self.progress
        self._work = work = self._set_up(agent_manager)
        scheduler = RoundScheduler(agent_manager, job.lab, work.run_config.schedule, job.rounds)
        settled, heard_s = 0, time.monotonic()

        def news() -> AnyBody | None:
            scheduler.order_due_rounds()
            self._rounds_ordered = scheduler.ordered
            body = (
                supervisor.take("worker", Settled)
                or supervisor.take("recorder", RecordingStopped)
                or supervisor.take("recorder", Recorded)
            )
            if body is None and 0 < job.rounds <= settled and time.monotonic() > heard_s + _RECORDER_SILENCE_S:
                # The recorder's queue was full when the last rounds came, so it will never report them.
                return Recorded(job.rounds - 1, as_text([NOT_RECORDED]), None, None)
            return body

        while not job.rounds or progress.run_stats.seen < job.rounds:
            try:
                body = supervisor.wait(news, "the next round")
            except Ended as ended:
                self._replace_worker(ended)
                self._brief_worker(msgspec.structs.replace(work, first_round=scheduler.ordered))
                supervisor.send("recorder", WorkerRestarted(scheduler.ordered, progress.worker_restarts))
                body = Settled(scheduler.ordered - 1)
            heard_s = time.monotonic()
            if isinstance(body, Recorded if job.lab.is_simulated else Settled):
                agent_manager.settle(body.round)
            if isinstance(body, Settled) and not job.lab.is_simulated:
                settled = body.round + 1
            progress.frames_skipped = scheduler.frames_skipped
            self.count(body)

    def _replace_worker(self, ended: Ended) -> None:
        """Restarts the worker. Raises `ended` if another process ended, or if the worker keeps dying."""
        self._deaths += 1
        if ended.role != "worker" or self._deaths > _MOST_RESTARTS_RUNNING:
            raise ended
        self._say(f"The worker ended with status {ended.status}. Starting it again.")
        self.progress.worker_restarts += 1
        self._supervisor.restart("worker")

    def _with_a_worker(self, step: Callable[[], T]) -> T:
        """Runs `step`, and repeats it after each restart of the worker."""
        while True:
            try:
                return step()
            except Ended as ended:
                self._replace_worker(ended)

    def _brief_worker(self, work: Work) -> str | None:
        """Sends the worker its job, and returns the address at which it publishes."""

        def brief() -> Ready:
            self._supervisor.expect("worker", Hello)
            self._supervisor.send("worker", work)
            return self._supervisor.expect("worker", Ready)

        return self._with_a_worker(brief).publish

    def _set_up(self, agent_manager: AgentManager) -> Work:
        job, supervisor, progress = self._job, self._supervisor, self.progress
        self._with_a_worker(agent_manager.bring_up)
        run_config = agent_manager.run_config(job.schedule)
        work = Work(
            run_config,
            supervisor.address("recorder"),
            job.publish or supervisor.address("calibrations"),
            job.gateway.keys,
            job.gateway.workers,
            # An echo is of no use without the round that it answers.
            newest_only=not (job.lab.is_simulated or run_config.schedule.echo),
            telemetry=supervisor.address(WATCH),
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
        despite_restarts(lambda: supervisor.expect("recorder", Hello))
        supervisor.send("recorder", Record(run_config, str(job.folder), job.lab_text))
        despite_restarts(lambda: supervisor.expect("recorder", Ready))
        progress.run_config = run_config

        # Other hosts reach only the controller, so there is one port to open and to guard.
        relays = [
            supervisor.push_to(role, queued_captures(run_config.schedule, job.lab.rounds_ahead)) for role in _CONSUMERS
        ]

        def relay(capture: Capture, arrays: Arrays) -> None:
            for outbox in relays:
                outbox.send(capture, arrays)

        agent_manager.on_capture = relay
        despite_restarts(
            lambda: agent_manager.load(run_config.schedule, tuple(supervisor.address(role) for role in _CONSUMERS))
        )
        self._report(progress)
        return work
