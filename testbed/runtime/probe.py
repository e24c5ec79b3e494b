"""Plays a few rounds and hands their captures to the caller, with no worker and no recording."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from testbed.bus.messages import Arrays, Capture
from testbed.config.lab import Lab
from testbed.core.errors import TestbedError
from testbed.core.run_config import Round, RunConfig
from testbed.core.schedule import Payload, Schedule
from testbed.io.bundle import Bundle
from testbed.runtime.agent_manager import AgentManager, local_roles
from testbed.runtime.assembler import Assembler
from testbed.runtime.scheduler import RoundScheduler
from testbed.runtime.supervisor import Gateway, Interrupted, ProcessSupervisor

T = TypeVar("T")


class Probe:
    def __init__(
        self, supervisor: ProcessSupervisor, agent_manager: AgentManager, lab: Lab, bundle: Bundle | None
    ) -> None:
        self._supervisor, self.agent_manager, self._lab, self._bundle = supervisor, agent_manager, lab, bundle
        self._next_sample = 0

    def play(
        self, schedule: Schedule, count: int, payload: Payload | None = None, stage: str | None = None
    ) -> tuple[RunConfig, list[Round]]:
        """Play `count` rounds. With a `stage`, every capture also goes into the bundle under that name."""
        agent_manager, run_config, rounds = self.agent_manager, self.agent_manager.run_config(schedule), list[Round]()
        assembler = Assembler(run_config)

        def on_capture(capture: Capture, arrays: Arrays) -> None:
            rounds.extend(assembler.add(capture, arrays))
            if self._bundle is not None and stage is not None:
                self._bundle.documents.setdefault("sessions", {})[stage] = run_config
                part = assembler.checked(capture, arrays)
                self._bundle.add_capture(
                    stage,
                    None if isinstance(part, str) else part[:],
                    radio=run_config.settings[capture.radio].name,
                    round=capture.round,
                    start_sample=capture.start_sample + schedule.captures[capture.radio].start,
                    sender=payload and run_config.antenna[payload.first_antenna],
                    fault=part if isinstance(part, str) else None,
                )

        agent_manager.on_capture = on_capture
        agent_manager.load(run_config.schedule, payload=payload)
        scheduler = RoundScheduler(agent_manager, self._lab, run_config.schedule, count, self._next_sample)

        def finished() -> bool | None:
            agent_manager.settle(rounds[-1].index if rounds else -1)
            scheduler.order_due_rounds()
            return (scheduler.ordered == count and not agent_manager.unsettled) or None

        self._supervisor.wait(finished, "the trial rounds")
        self._next_sample = scheduler.next_sample
        return run_config, rounds

    def think(self, work: Callable[[], T]) -> T:
        """Run a slow computation on another thread, so that the agents still get pings and do not time out."""
        with ThreadPoolExecutor(1) as aside:
            future = aside.submit(work)
            self._supervisor.wait(lambda: future.done() or None, "the analysis")
            return future.result()


@contextmanager
def probing(
    lab: Lab, schedule: Schedule, gateway: Gateway, say: Callable[[str], None], bundle: Bundle | None = None
) -> Iterator[Probe]:
    """Start the radios, or raise RadioError. A `bundle` keeps what was gathered, even after an error."""
    try:
        with (
            ProcessSupervisor(local_roles(lab), gateway) as supervisor,
            AgentManager(supervisor, lab, schedule, say) as agent_manager,
        ):
            if bundle is not None:
                agent_manager.on_trace = bundle.add_trace
            try:
                agent_manager.bring_up()
            finally:
                if bundle is not None:
                    radios = [
                        {"settings": one, "facts": agent_manager.facts[n]}
                        for n, one in sorted(agent_manager.settings.items())
                    ]
                    bundle.documents["radios"] = radios
            yield Probe(supervisor, agent_manager, lab, bundle)
    except Interrupted:
        raise TestbedError("Interrupted before the end. The radios are released.") from None
