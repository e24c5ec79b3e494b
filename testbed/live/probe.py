"""Plays a few rounds and hands their captures to the caller, with no worker and no recording."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from testbed.live.assembler import Assembler
from testbed.live.crew import Crew, Gateway, Interrupted
from testbed.live.fleet import Fleet, local_roles
from testbed.live.messages import Arrays, Capture
from testbed.live.metronome import Metronome
from testbed.model.errors import TestbedError
from testbed.model.lab import Lab
from testbed.model.schedule import Payload, Schedule
from testbed.model.session import Round, Session
from testbed.store.bundle import Bundle

T = TypeVar("T")


class Probe:
    def __init__(self, crew: Crew, fleet: Fleet, lab: Lab, bundle: Bundle | None) -> None:
        self._crew, self.fleet, self._lab, self._bundle = crew, fleet, lab, bundle
        self._next_sample = 0

    def play(
        self, schedule: Schedule, count: int, payload: Payload | None = None, stage: str | None = None
    ) -> tuple[Session, list[Round]]:
        """With a `stage`, the captures also go into any bundle under that name, even those of spoiled rounds."""
        fleet, session, rounds = self.fleet, self.fleet.session(schedule), list[Round]()
        assembler = Assembler(session)

        def on_capture(capture: Capture, arrays: Arrays) -> None:
            rounds.extend(assembler.add(capture, arrays))
            if self._bundle is not None and stage is not None:
                self._bundle.documents.setdefault("sessions", {})[stage] = session
                part = assembler.checked(capture, arrays)
                self._bundle.add_capture(
                    stage,
                    None if isinstance(part, str) else part[:],
                    radio=session.settings[capture.radio].name,
                    round=capture.round,
                    start_sample=capture.start_sample + schedule.captures[capture.radio].start,
                    sender=payload and session.antenna[payload.first_antenna],
                    fault=part if isinstance(part, str) else None,
                )

        fleet.on_capture = on_capture
        fleet.load(session.schedule, payload=payload)
        metronome = Metronome(fleet, self._lab, session.schedule, count, self._next_sample)

        def finished() -> bool | None:
            fleet.settle(rounds[-1].index if rounds else -1)
            metronome.order_due_rounds()
            return (metronome.ordered == count and not fleet.unsettled) or None

        self._crew.wait(finished, "the trial rounds")
        self._next_sample = metronome.next_sample
        return session, rounds

    def think(self, work: Callable[[], T]) -> T:
        """Run slow arithmetic aside, so that the agents' watchdogs are still fed."""
        with ThreadPoolExecutor(1) as aside:
            future = aside.submit(work)
            self._crew.wait(lambda: future.done() or None, "the analysis")
            return future.result()


@contextmanager
def probing(
    lab: Lab, schedule: Schedule, gateway: Gateway, say: Callable[[str], None], bundle: Bundle | None = None
) -> Iterator[Probe]:
    """Raises RadioError if a radio cannot be brought up. A `bundle` keeps what was gathered, however this ends."""
    try:
        with Crew(local_roles(lab), gateway) as crew, Fleet(crew, lab, schedule, say) as fleet:
            if bundle is not None:
                fleet.on_trace = bundle.add_trace
            try:
                fleet.bring_up()
            finally:
                if bundle is not None:
                    radios = [{"settings": one, "facts": fleet.facts[n]} for n, one in sorted(fleet.settings.items())]
                    bundle.documents["radios"] = radios
            yield Probe(crew, fleet, lab, bundle)
    except Interrupted:
        raise TestbedError("Interrupted before the end. The radios are released.") from None
