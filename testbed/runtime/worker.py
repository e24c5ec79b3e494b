"""The run's own worker: turns rounds into calibrations, shares them with remote workers, and publishes in order."""

import sys
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import zmq

from testbed.bus.messages import (
    Capture,
    ClosingAnnounced,
    Discarded,
    Ready,
    SentBursts,
    Settled,
    Work,
    pack_calibration,
    phases_of,
)
from testbed.bus.publisher import announce_closing, publishing
from testbed.bus.telemetry import TelemetryPublisher
from testbed.bus.transport import Outbox
from testbed.calibrate.pipeline import Pipeline
from testbed.core.calibration import Calibration
from testbed.core.estimator_registry import named_by_user, own_function
from testbed.core.finding_kinds import SETTINGS_CHANGED
from testbed.core.round_fault import HELD_OUT, SKIPPED, WORKER_LOST, as_text
from testbed.core.run_config import Round
from testbed.runtime.assembler import Assembler
from testbed.runtime.node import Node, main
from testbed.runtime.orders import FIRST_ROUNDS
from testbed.runtime.realtime import prepare
from testbed.runtime.remote_workers import Assignment, RemoteWorkerPool
from testbed.tracking.tracker import Estimate, own_figures_of

_QUEUED_CAPTURES, _QUEUED_RESULTS = 256, 64
_LOOK_AGAIN_S = 0.1
# A remote worker's timeout: this many seconds, or this many times this worker's slowest round if that is longer.
_LEAST_TIMEOUT_S, _TIMEOUT_ROUNDS = 1.0, 5.0


@dataclass
class _Task:
    """A round that is yet to be published. It is ready unless it is `waiting` or a remote worker still has it."""

    round: Round
    waiting: bool
    estimate: Estimate | None = None
    assignment: Assignment | None = None
    hops_s: tuple[float, ...] = ()
    came_s: float = field(default_factory=time.monotonic)


class _Worker:
    def __init__(
        self,
        node: Node,
        work: Work,
        subscribers: Outbox,
        remote_workers: RemoteWorkerPool | None,
        telemetry: TelemetryPublisher | None,
        recorder: Outbox | None,
        agent: Outbox | None,
    ) -> None:
        self._node, self._work, self._subscribers, self._remote_workers = node, work, subscribers, remote_workers
        self._recorder, self._agent = recorder, agent
        self._assembler, self._pipeline = Assembler(work.run_config, work.first_round), Pipeline(work.run_config)
        self._tasks: deque[_Task] = deque()
        self._slowest_s = 0.0
        self._published: Calibration | None = None
        self._next_round = self._last_start_sample = 0
        self._telemetry = telemetry

    def serve(self) -> Work | None:
        """Calibrate until the run ends, or until the radios' settings change. Returns the new work then."""
        try:
            work = self._calibrate()
            if work is not None and (last := self._published) is not None:
                void = SETTINGS_CHANGED("The radios' gains or carrier have been changed.", last.antenna, remedy="")
                self._published = None
                self._subscribers.send(
                    *pack_calibration(self._next_round, replace(last, findings=(*last.findings, void)))
                )
            return work
        finally:
            # Also when the controller has to interrupt a slow round.
            if self._published is not None and self._node.run_has_ended():
                closed_s = self._work.run_config.schedule.round_end_s(self._last_start_sample)
                announce_closing(self._subscribers, self._published, self._next_round, closed_s)
                self._node.controller.send(ClosingAnnounced())

    def _calibrate(self) -> Work | None:
        while not self._node.stopping:
            waiting = next((task for task in self._tasks if task.waiting), None)
            # Read every queued message before solving, so that the newest round is the one solved.
            message = self._node.poll(0 if waiting else _LOOK_AGAIN_S if self._tasks else None)
            if message is not None and isinstance(message.body, Capture):
                for round_ in self._assembler.add(message.body, message.arrays):
                    self._take(round_, message.body.hops_s)
            elif message is not None and isinstance(message.body, Work):
                return message.body
            elif message is not None and isinstance(message.body, SentBursts) and self._telemetry:
                self._telemetry.note_bursts(message.body)
            elif message is None and waiting is not None and not self._node.stopping:
                self._begin(waiting)
            while self._tasks and self._is_ready(self._tasks[0]):
                self._finish(self._tasks.popleft())
        if self._telemetry:
            self._telemetry.tell(ended=True)
        return None

    def _take(self, round_: Round, hops_s: tuple[float, ...]) -> None:
        """Queues a round, and skips those that it overtakes. A tracking round needs, and keeps, the full one before."""
        self._next_round = round_.index + 1
        if round_.captures:
            self._last_start_sample = round_.start_sample
        is_tracking = self._work.run_config.schedule.is_tracking
        for task in self._tasks if self._work.newest_only and not round_.faults else ():
            # Rounds less than a period apart are there to resolve a frequency offset, which takes all of them.
            is_overtaken = (
                round_.start_sample - task.round.start_sample >= self._work.run_config.schedule.period_samples
            )
            # So are the first rounds, which wait while the pilots are searched for.
            is_overtaken &= task.round.index >= self._work.first_round + FIRST_ROUNDS
            if task.waiting and is_overtaken and (is_tracking(task.round.index) or not is_tracking(round_.index)):
                task.round, task.waiting = task.round.spoiled(SKIPPED), False
        self._tasks.append(_Task(round_, waiting=not round_.faults, hops_s=hops_s))

    def _begin(self, task: _Task) -> None:
        schedule, started_s = self._work.run_config.schedule, time.monotonic()
        task.waiting = False
        # Each round of a cycle, or with users, needs those before it, so they cannot be shared out.
        alone = schedule.cycle_rounds > 1 or schedule.users or schedule.is_tracking(task.round.index)
        if self._remote_workers is not None and self._slowest_s and not alone:
            task.assignment = self._remote_workers.assign(
                task.round, max(_LEAST_TIMEOUT_S, _TIMEOUT_ROUNDS * self._slowest_s)
            )
        if task.assignment is None:
            task.estimate = self._pipeline.begin(task.round)
            self._slowest_s = max(self._slowest_s, time.monotonic() - started_s)

    def _is_ready(self, task: _Task) -> bool:
        if task.assignment is None or self._remote_workers is None:
            return not task.waiting
        if task.assignment.held_out:
            task.round = task.round.spoiled(HELD_OUT)
        elif task.assignment.estimate is None and self._remote_workers.gave_up_on(task.assignment):
            task.round = task.round.spoiled(WORKER_LOST)
        task.estimate = task.assignment.estimate
        return task.estimate is not None or bool(task.round.faults)

    def _finish(self, task: _Task) -> None:
        round_, worker = task.round, 0 if task.assignment is None else task.assignment.worker
        solved_s = time.monotonic()
        calibration = None if round_.faults else self._pipeline.finish(round_, task.estimate)
        faults = () if calibration is not None else self._pipeline.faults_of(round_)
        if calibration is None:
            if self._recorder is not None:
                self._recorder.send(Discarded(round_.index, as_text(faults), worker))
        else:
            if self._agent is not None:
                hops_s = task.hops_s and (*task.hops_s, task.came_s, solved_s, time.monotonic())
                self._agent.send(phases_of(calibration, hops_s))
            body, arrays = pack_calibration(round_.index, calibration, worker)
            if self._work.reports == "calibrations":
                self._node.controller.send(body, arrays)
            # A signal in mid-send leaves half a message on the socket. The controller then announces the closing.
            self._published = None
            self._subscribers.send(body, arrays)
            self._published = calibration
        if self._work.reports != "nothing":
            self._node.controller.send(Settled(round_.index, as_text(faults)))
        if calibration is not None and self._recorder is not None:
            self._recorder.send(body, (*arrays, own_figures_of(task.estimate, len(calibration.antenna))))
        if self._telemetry:
            links = None if task.estimate is None else task.estimate.links
            self._telemetry.note(round_.index - self._work.first_round, faults, calibration, links, task.came_s)


def serve(node: Node) -> None:
    order = node.first_order()
    if order is None or not isinstance(work := order.body, Work):
        return
    # The command line is CONTROLLER INBOX [module:function ...]. Importing now keeps it out of the first round.
    if (estimator := work.run_config.method.estimator) in sys.argv[3:]:
        named_by_user(estimator)
    own_function(estimator)
    node.reader.late_joiner = work.first_round > 0
    recorder = None if work.recorder is None else node.push_to(work.recorder, _QUEUED_RESULTS)
    agent = None if work.agent is None else node.push_to(work.agent, _QUEUED_RESULTS)
    period_s, telemetry = work.run_config.schedule.period_s, None
    if work.telemetry:
        telemetry = TelemetryPublisher(node.context.socket(zmq.PUB), work.telemetry, work.folder, period_s)
    with publishing(node.context, work) as (subscribers, address), ExitStack() as stack:
        remote_workers = (
            None
            if work.remote_workers is None
            else stack.enter_context(RemoteWorkerPool(node, work, work.remote_workers))
        )
        # A thread shares the user's process, whose memory and garbage collection are not its to tune.
        if not node.is_thread:
            prepare(work.run_config)
        while True:
            node.controller.send(Ready(address))
            if (
                changed := _Worker(node, work, subscribers, remote_workers, telemetry, recorder, agent).serve()
            ) is None:
                return
            work = changed
            if remote_workers is not None:
                remote_workers.restart(work)
            if telemetry is not None:
                telemetry.restart()


if __name__ == "__main__":
    main("worker", serve, _QUEUED_CAPTURES)
