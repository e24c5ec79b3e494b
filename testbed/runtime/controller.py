"""The controller: the one owner of an array's radios. It keeps rounds and slots going from a thread of its own.

`testbed.Array`, `run`, `check` and `verify` are its clients. All its state belongs to that thread, so a client reaches
it only through `ask`.
"""

import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, wait
from contextlib import suppress
from typing import Any, Self, TypeVar

from testbed.core.errors import TestbedError
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Schedule
from testbed.io.bundle import Bundle
from testbed.runtime.agent_manager import AgentManager, Refusal, local_roles
from testbed.runtime.calibration_run import CalibrationRun, Job, Progress
from testbed.runtime.scheduler import Scheduler
from testbed.runtime.slots import QueuedSlot, SlotResult
from testbed.runtime.supervisor import TIMEOUT_S, Ended, Interrupted, ProcessSupervisor
from testbed.runtime.time_base import RealTime, SimulatedTime, TimeBase
from testbed_drivers.radio import RadioError

T = TypeVar("T")

# A client waits in steps, so that Ctrl-C reaches it. A simulated clock moves in steps too, so that it stops then.
_STEP_S = 0.1
# How long a radio of this host may be gone.
_PATIENCE_S = 20.0


class Controller:
    """Entering it opens the radios and starts any rounds. Leaving it releases them, and raises whatever stopped it.

    Args:
        say: Called with news for the user.
        report: Called when the rounds begin, and after each is recorded.
        bundle: Takes the agents' trace of vendor calls, and the radios' settings.
    """

    agent_manager: AgentManager
    scheduler: Scheduler

    def __init__(
        self,
        job: Job,
        say: Callable[[str], None],
        report: Callable[[Progress], None] = lambda progress: None,
        bundle: Bundle | None = None,
    ) -> None:
        self.job, self._say, self._bundle, self.progress = job, say, bundle, Progress()
        in_threads = job.has_users_slots and job.lab.is_simulated
        self._supervisor = ProcessSupervisor([*local_roles(job.lab), *job.consumers], job.gateway, in_threads)
        self.run = CalibrationRun(job, self._supervisor, self.progress, report, say)
        self._inbox: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._asked: list[tuple[Callable[[], Any], Future[Any]]] = []
        self._ended: Future[None] = Future()
        self._thread = threading.Thread(target=self._main, name="testbed-controller", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self.ask(lambda: True)
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.stop()
        if kind is None:
            self._ended.result()

    def interrupt(self) -> None:
        """Begin to release the radios. It may be called from a signal handler."""
        self._supervisor.interrupt()

    def stop(self) -> None:
        self.interrupt()
        if threading.current_thread() is not self._thread:
            self._supervisor.wake()
            self._thread.join()

    def wait_for_the_end(self) -> None:
        while not wait([self._ended], _STEP_S).done:
            pass

    def ask(self, question: Callable[[], T | None]) -> T:
        """Call `question` on the controller's thread until it gives something, and return that.

        On a simulated clock it is called only when all that was due is over, so that the answer repeats exactly.
        Raises what stopped the controller, or else Interrupted, if it has ended.
        """
        answer: Future[T] = Future()
        self._inbox.put((question, answer))
        self._supervisor.wake()
        try:
            return self.result_of(answer)
        finally:
            answer.cancel()

    def result_of(self, future: Future[T]) -> T:
        """Wait for something that the controller's thread is to finish. Raises as `ask` does."""
        while not wait([future, self._ended], _STEP_S, "FIRST_COMPLETED").done:  # type: ignore[arg-type]
            pass
        if not future.done():
            self._ended.result()
            raise Interrupted
        return future.result()

    def now(self) -> int:
        return self.ask(self.scheduler.time_base.now)

    def wait_until(self, sample: int) -> None:
        """Return when the radios' clock has reached this sample."""
        time_base, rate_hz = self.scheduler.time_base, self.run_config().schedule.numerology.sample_rate_hz

        def advanced() -> int:
            time_base.advance_to(min(sample, time_base.now() + round(_STEP_S * rate_hz)))
            return time_base.now()

        while (now := self.ask(advanced)) < sample:
            if not time_base.is_simulated:
                wait([self._ended], min((sample - now) / rate_hz, _STEP_S))

    def advance_past(self, slot: QueuedSlot) -> None:
        """Let a simulated clock run until a host would have the slot's result."""
        if (time_base := self.scheduler.time_base).is_simulated:
            self.wait_until(time_base.available_at(slot.busy.stop) if self.job.has_users_slots else slot.busy.stop)

    def outcome_of(self, slot: QueuedSlot) -> SlotResult:
        self.advance_past(slot)
        return self.result_of(slot.outcome)

    def run_config(self, schedule: Schedule | None = None) -> RunConfig:
        """The radios' actual settings, with this schedule or the rounds' own."""
        return self.agent_manager.run_config(schedule or self.job.schedule)

    def adjust(self, change: Callable[[AgentManager], None]) -> None:
        """Let the queued slots and rounds finish, make a change to the radios, and calibrate afresh."""
        scheduler = self.scheduler
        while waiting := self.ask(lambda: scheduler.waiting[-1:]):
            self.wait_until(waiting[0].busy.stop)

        def changed() -> bool | None:
            scheduler.stop_rounds()
            if self.agent_manager.unanswered or not self.run.has_finished(scheduler):
                return None
            self.run.void(scheduler.time_base.now() / self.run_config().schedule.numerology.sample_rate_hz)
            try:
                change(self.agent_manager)
            except Refusal:
                self._start_rounds()
                raise
            self._start_rounds()
            return True

        # Not cancelled by Ctrl-C, which would leave the rounds stopped.
        self._inbox.put((changed, done := Future[bool]()))
        self._supervisor.wake()
        self.result_of(done)

    def _start_rounds(self) -> None:
        if self.job.rounds is not None:
            self.run.begin(self.agent_manager)
            self.scheduler.start_rounds(self.job.rounds or math.inf)

    def _main(self) -> None:
        try:
            self._own_the_radios()
        except RadioError as error:
            # `check` reports the step that failed. A user's program knows only the errors of this package.
            self._ended.set_exception(TestbedError(str(error)) if self.job.has_users_slots else error)
        except BaseException as error:  # The clients raise it.
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)
        if hasattr(self, "scheduler"):
            for slot in [*self.scheduler.waiting, *self.agent_manager.unanswered.values()]:
                slot.outcome.set_exception(self._ended.exception() or Interrupted())

    def _own_the_radios(self) -> None:
        job, progress, closed_s = self.job, self.progress, 0.0
        with self._supervisor as supervisor:
            # Only `run` keeps simulated radios to the wall clock, for its subscribers' sake.
            paced = not job.lab.is_simulated or not (job.rounds is None or job.has_users_slots)
            self.agent_manager = agent_manager = AgentManager(supervisor, job.lab, job.schedule, self._say, paced)
            try:
                with agent_manager, suppress(Interrupted):
                    self._bring_up()
                    rate_hz = self.run_config().schedule.numerology.sample_rate_hz
                    self.scheduler = Scheduler(
                        agent_manager, job.lab, self.run_config().schedule, self._time_base(rate_hz)
                    )
                    try:
                        self._start_rounds()
                        self._serve()
                    finally:
                        closed_s = self.scheduler.time_base.now() / rate_hz
            finally:
                self.run.end(closed_s)
                progress.restarted_radios = agent_manager.restarted_radios
            supervisor.stop()
        progress.messages_lost, progress.messages_rejected = supervisor.messages_lost, supervisor.messages_rejected

    def _bring_up(self) -> None:
        agent_manager = self.agent_manager
        if self._bundle is not None:
            agent_manager.on_trace = self._bundle.add_trace
        try:
            self.run.with_a_worker(agent_manager.bring_up)
        finally:
            if self._bundle is not None:
                self._bundle.documents["radios"] = [
                    {"settings": one, "facts": agent_manager.facts[n]}
                    for n, one in sorted(agent_manager.settings.items())
                ]
        if self.job.rounds is None:
            agent_manager.load(self.job.schedule)

    def _time_base(self, rate_hz: float) -> TimeBase:
        job = self.job
        if job.lab.is_simulated:
            return SimulatedTime(job.lab, rate_hz, job.has_users_slots, free_running=self.agent_manager.paced)
        return RealTime(self.agent_manager.reading, job.lab, rate_hz, job.has_users_slots)

    def _serve(self) -> None:
        scheduler, agent_manager, run = self.scheduler, self.agent_manager, self.run
        job, supervisor = self.job, self._supervisor
        progressed, progressed_s, end_s = (0, 0), supervisor.running_s, time.monotonic() + (job.duration_s or math.inf)
        # A run with no number of rounds to reach waits for its radios for as long as it lasts.
        waits_for_radios = job.rounds == 0 and not job.has_users_slots
        agent_manager.patience_s = math.inf if waits_for_radios else _PATIENCE_S
        while True:
            run.take_news(agent_manager, scheduler)
            if is_over := time.monotonic() > end_s:
                scheduler.stop_rounds()
            if (job.rounds or is_over) and run.has_finished(scheduler):
                return
            at_rest = scheduler.order_due() and not agent_manager.unsettled and not agent_manager.unanswered
            may_answer = at_rest or agent_manager.paced
            if (now := (run.settled, len(agent_manager.unanswered))) != progressed or (
                at_rest and (agent_manager.anyone_playing or waits_for_radios)
            ):
                progressed, progressed_s = now, supervisor.running_s
            elif supervisor.running_s > progressed_s + TIMEOUT_S:
                raise TestbedError(
                    f"Gave up on the next round after {TIMEOUT_S:.0f} s. Check that all of it is running."
                )
            if may_answer and self._answer():
                continue
            try:
                supervisor.poll()
            except Ended as ended:
                run.recover(ended, scheduler.ordered)

    def _answer(self) -> bool:
        """Try the clients' questions, and stop at the first that has an answer, since it may have ordered something."""
        while not self._inbox.empty():
            self._asked.append(self._inbox.get())
        self._asked = [(question, answer) for question, answer in self._asked if not answer.done()]
        for question, answer in self._asked:
            with suppress(InvalidStateError):  # Its client has given up meanwhile.
                try:
                    if (found := question()) is None:
                        continue
                    answer.set_result(found)
                except Refusal as refusal:
                    answer.set_exception(refusal)
            return True
        return False
