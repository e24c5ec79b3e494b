"""Waits for an array's calibration to be ready for a user's bursts."""

from collections.abc import Callable

from testbed.core.calibration import Calibration, tracking_of
from testbed.core.errors import TestbedError
from testbed.core.finding_kinds import category_of
from testbed.core.round_fault import with_counts
from testbed.core.words import counted
from testbed.runtime.controller import Controller

# A drift model needs this many rounds to state its own error.
_LEARNED_ROUNDS = 8
# The first calibration may take a cycle of rounds, and a coupling matrix many.
_MOST_ROUNDS = 100
_ATTEMPTS = 3
# A real host may skip every other round of the closest.
_RESOLVING_INTERVALS = 2.1


class Settling:
    def __init__(self, controller: Controller) -> None:
        self._controller, self._scheduler = controller, controller.scheduler
        self._schedule = controller.run_config().schedule
        self._gave_up = False

    def newest(self) -> Calibration | None:
        return self._controller.ask(lambda: [self._scheduler.newest()])[0]

    def wait_for(self, is_ready: Callable[[Calibration], bool], until_sample: int) -> Calibration | None:
        """The newest calibration, once it is ready or the clock has reached that sample."""
        while not ((newest := self.newest()) and is_ready(newest)) and (now := self._controller.now()) < until_sample:
            self._controller.wait_until(now + self._scheduler.timeline.shortest_interval)
        return newest

    def begin(self) -> None:
        """Wait for the first calibration at the radios' present settings, and then for their drift to be learned."""
        controller, self._gave_up = self._controller, False

        def is_ready(calibration: Calibration) -> bool:
            return all(category_of(finding) != "settling" for finding in calibration.findings)

        # Counted in rounds and not in time, since a real host may first have to compile.
        while not ((newest := self.newest()) and is_ready(newest)):
            rounds, faults = controller.ask(lambda: (controller.run.settled, controller.run.faults.copy()))
            if rounds >= _MOST_ROUNDS + self._schedule.echo_lag + controller.job.lab.most_rounds_ahead and not newest:
                raise TestbedError(
                    f"{counted(rounds, 'round')} gave no calibration: {with_counts(faults)}. Run `testbed check` on "
                    "the lab file. Late rounds call for a longer lead_s."
                )
            if rounds >= _MOST_ROUNDS and newest:
                break
            controller.wait_until(controller.now() + self._scheduler.timeline.shortest_interval)
        self.resolve()

    def is_resolved(self, calibration: Calibration) -> bool:
        """Whether every radio's frequency offset has been measured with rounds as close together as they can be."""
        tracking = tracking_of(calibration)
        closest_s = self._scheduler.timeline.shortest_interval / self._schedule.numerology.sample_rate_hz
        if 2 * self._scheduler.timeline.shortest_interval > self._schedule.period_samples:
            closest_s = self._schedule.period_s  # No further round fits between two on the grid.
        enough_s = min(_RESOLVING_INTERVALS * closest_s, max(1.1 * closest_s, 0.9 * self._schedule.period_s))
        models = [one for one in (tracking.phase_models if tracking else ()) if one is not None]
        return all(one.shortest_interval_s is not None and one.shortest_interval_s < enough_s for one in models)

    def resolve(self) -> None:
        """If a drift model is new, add rounds that resolve its frequency offset, and wait while it learns."""
        controller, scheduler, period = self._controller, self._scheduler, self._schedule.period_samples

        def is_ready(calibration: Calibration) -> bool:
            tracking = tracking_of(calibration)
            if tracking is None or not any(tracking.phase_models):
                return True
            return self.is_resolved(calibration) and tracking.rounds >= _LEARNED_ROUNDS

        def add_rounds() -> int:
            return scheduler.timeline.add_short_intervals(max(scheduler.time_base.window()[0], scheduler.busy_until))

        for _ in range(_ATTEMPTS):
            if (newest := self.newest()) is None or is_ready(newest):
                self._gave_up = False
                return
            if self._gave_up:
                return
            end = controller.now() if self.is_resolved(newest) else controller.ask(add_rounds)
            self.wait_for(is_ready, end + (_LEARNED_ROUNDS + 2) * period + 2 * scheduler.latency_samples)
        self._gave_up = True
