"""Finds a time for each of a user's slots, and gives its result back as a future."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Generic, TypeVar

from testbed.core.arrays import mean_error_deg
from testbed.core.calibration import tracking_of
from testbed.core.errors import TestbedError
from testbed.core.words import duration
from testbed.plan.timeline import Direction, Extent
from testbed.runtime.agent_manager import Refusal
from testbed.runtime.controller import Controller
from testbed.runtime.slots import QueuedSlot, SlotRequest, SlotResult

T = TypeVar("T")

# A call that would queue more than this waits for room.
_MOST_WAITING_BYTES, _MOST_WAITING_SLOTS = 2**28, 1024
# After a slot has displaced rounds, this many are played before the next slot whose time is not given.
_RECOVERY_ROUNDS = 3
_FURTHEST_S = 86400


class _Awaited(threading.Condition):
    """A future's lock, which tells when `concurrent.futures.wait` or `as_completed` begins to wait for it.

    Those two call `acquire`, whereas the future's own methods use `with`.
    """

    def __init__(self, on_wait: Callable[[], None]) -> None:
        super().__init__()
        acquire = self.acquire

        def noting(*arguments: Any) -> bool:
            on_wait()
            return acquire(*arguments)

        self.acquire = noting  # type: ignore[method-assign, assignment]


class SlotFuture(Future[T], Generic[T]):
    """A future whose waiters make a simulated clock run. It can be cancelled until its slot has been ordered."""

    def __init__(self, controller: Controller, slot: QueuedSlot, on_result: Callable[[T], None]) -> None:
        super().__init__()
        self._controller, self.slot, self._on_result = controller, slot, on_result
        self._condition = _Awaited(self._advance)

    def _advance(self) -> None:
        if not self.cancelled():
            with suppress(TestbedError):  # Whatever ended the controller is this future's exception too.
                self._controller.advance_past(self.slot)

    def result(self, timeout: float | None = None) -> T:
        self._advance()
        self._on_result(found := super().result(timeout))
        return found

    def exception(self, timeout: float | None = None) -> BaseException | None:
        self._advance()
        return super().exception(timeout)

    def done(self) -> bool:
        """A simulated clock moves by one period at each call, so that a loop that polls comes to an end."""
        controller = self._controller
        if controller.scheduler.time_base.is_simulated and not self.cancelled():
            with suppress(TestbedError):
                end = controller.scheduler.time_base.available_at(self.slot.busy.stop)
                controller.wait_until(min(controller.now() + controller.job.schedule.period_samples, end))
                if controller.now() < end:
                    return False
            self.exception()
        return super().done()

    def cancel(self) -> bool:
        with suppress(TestbedError):
            if self._controller.ask(lambda: self._controller.scheduler.withdraw(self.slot)):
                self.slot.outcome.cancel()
        return self.cancelled()


class SlotQueue:
    """Slots of one direction whose time is not given keep the order of the calls.

    Results are worked out on a thread of this queue, so that neither they nor the user's callbacks delay the rounds.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._rate_hz = controller, controller.run_config().schedule.numerology.sample_rate_hz
        self._earliest: dict[Direction, int] = {"D": 0, "U": 0}
        self._unfinished: dict[int, SlotFuture[Any]] = {}
        self._finished: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._finish_all, name="testbed-results", daemon=True)
        self._thread.start()

    def submit(
        self,
        request: SlotRequest,
        direction: Direction,
        at_s: float | None,
        finish: Callable[[SlotResult], T],
        on_result: Callable[[T], None] = lambda result: None,
        after_round: bool = False,
    ) -> SlotFuture[T]:
        """Queue a slot. `finish` makes its result, and `on_result` is called when the user takes that."""
        controller, scheduler = self._controller, self._controller.scheduler

        def first_in_the_way() -> list[QueuedSlot]:
            size_bytes = request.size_bytes + sum(one.request.size_bytes for one in scheduler.waiting)
            is_full = size_bytes > _MOST_WAITING_BYTES or len(scheduler.waiting) >= _MOST_WAITING_SLOTS
            return scheduler.waiting[: int(is_full)]

        def queued() -> SlotFuture[T]:
            start = self._chosen(request, direction, after_round) if at_s is None else self._checked(request, at_s)
            slot = scheduler.queue(request, start)
            self._unfinished[slot.number] = future = SlotFuture(controller, slot, on_result)
            slot.outcome.add_done_callback(lambda outcome: self._pass_on(future, outcome, finish))
            return future

        while in_the_way := controller.ask(first_in_the_way):
            controller.wait_until(in_the_way[0].busy.stop)
        return controller.ask(queued)

    def _checked(self, request: SlotRequest, at_s: float) -> int:
        scheduler, now = self._controller.scheduler, self._controller.scheduler.time_base.now()
        if at_s > now / self._rate_hz + _FURTHEST_S:
            raise Refusal(
                f"at_s is {at_s:.9g}, over a day ahead. Give a time on the radios' clock, like array.time_s + 0.5, and "
                "not the Unix time."
            )
        busy = request.busy.moved(start := round(max(at_s, 0) * self._rate_hz))
        if start + 1 < scheduler.time_base.first_start() or busy.start < scheduler.busy_until:
            lead_s = self._controller.job.lab.lead_s
            why = "has passed" if start <= now else f"is too soon, as the radios need {duration(lead_s)} (lead_s)"
            free_s = max(2 * lead_s, (scheduler.busy_until - now) / self._rate_hz + lead_s)
            raise Refusal(
                f"at_s is {at_s:.6f}, which {why}; the clock reads {now / self._rate_hz:.6f} s. "
                f"Give array.time_s + {free_s:.3g} or later, or leave at_s out."
            )
        if (other := scheduler.timeline.reservation_in(busy)) is not None:
            raise Refusal(
                f"At {at_s:.6f} s this would overlap a queued burst or capture, with their guards. Give "
                f"{(other.stop - request.busy.start) / self._rate_hz + 1e-6:.6f} or later, or leave at_s out."
            )
        return start

    def _chosen(self, request: SlotRequest, direction: Direction, after_round: bool) -> int:
        scheduler, lab = self._controller.scheduler, self._controller.job.lab
        timeline, period = scheduler.timeline, self._controller.job.schedule.period_samples
        earliest = max(scheduler.time_base.first_start(), scheduler.busy_until) - request.busy.start
        handover = round(max(request.handover_s, default=0) * self._rate_hz)
        # A lone burst waits up to a period for the moment at which a round's phases have just arrived.
        is_alone = (
            handover > 0 and self._earliest[direction] < earliest and not self._controller.agent_manager.unanswered
        )
        if after_round or (is_alone and (lab.period_s <= lab.lead_s or self._drifts_in_a_period())):
            after = timeline.round_span.stop + (0 if after_round else scheduler.latency_samples + handover)
            earliest = timeline.grid_round_from(earliest - (0 if after_round else after)) + after - request.busy.start
        start = timeline.place(direction, Extent(request.count, request.busy), max(earliest, self._earliest[direction]))
        self._earliest[direction] = start
        if timeline.round_in(busy := request.busy.moved(start)) is not None:
            recovered = busy.stop + _RECOVERY_ROUNDS * period + scheduler.latency_samples + handover
            self._earliest = {way: max(sample, recovered) for way, sample in self._earliest.items()}
        return start

    def _drifts_in_a_period(self) -> bool:
        """Whether a burst's expected phase error, half the coefficient's, passes the limit before the next round."""
        tracking = (newest := self._controller.scheduler.newest()) and tracking_of(newest)
        variance = tracking.predicted(self._controller.job.lab.period_s)[1].max() / 4 if tracking else 0.0
        return bool(mean_error_deg(variance) > self._controller.job.lab.limits.phase_error_deg)

    def _pass_on(self, future: SlotFuture[T], outcome: Future[SlotResult], finish: Callable[[SlotResult], T]) -> None:
        def settle() -> None:
            try:
                future.set_result(finish(outcome.result()))
            except Exception as error:
                future.set_exception(error)
            # The caller may keep the future, and has no use for the samples that were sent.
            future.slot.release()
            del self._unfinished[future.slot.number]

        if outcome.cancelled():
            Future.cancel(future)
            future.set_running_or_notify_cancel()
            del self._unfinished[future.slot.number]
        else:
            self._finished.put(settle)

    def _finish_all(self) -> None:
        while (settle := self._finished.get()) is not None:
            settle()

    def wait_for_all(self) -> None:
        for future in list(self._unfinished.values()):
            if not future.cancelled():
                future.exception()

    def close(self) -> None:
        """Call it once the controller has ended, which fails every slot that was not over."""
        self._finished.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()


def result_or_cancel(future: Future[T]) -> T:
    """Wait for the result. After Ctrl-C the slot is withdrawn if it still can be, so that it is not sent later."""
    try:
        return future.result()
    except KeyboardInterrupt:
        future.cancel()
        raise
