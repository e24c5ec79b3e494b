"""Plays a few rounds and hands their captures to the caller, with no worker and no recording."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from testbed.live.assembler import Assembler
from testbed.live.crew import Crew, Gateway, Interrupted
from testbed.live.fleet import Fleet, local_roles
from testbed.live.metronome import Metronome
from testbed.model.errors import TestbedError
from testbed.model.lab import Lab
from testbed.model.schedule import Payload, Schedule
from testbed.model.session import Round, Session

T = TypeVar("T")


class Probe:
    def __init__(self, crew: Crew, fleet: Fleet, lab: Lab) -> None:
        self._crew, self.fleet, self._lab = crew, fleet, lab
        self._next_sample = 0

    def play(self, schedule: Schedule, count: int, payload: Payload | None = None) -> tuple[Session, list[Round]]:
        fleet, session, rounds = self.fleet, self.fleet.session(schedule), list[Round]()
        assembler = Assembler(session)
        fleet.on_capture = lambda capture, arrays: rounds.extend(assembler.add(capture, arrays))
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
def probing(lab: Lab, schedule: Schedule, gateway: Gateway, say: Callable[[str], None]) -> Iterator[Probe]:
    """Raises RadioError if a radio cannot be brought up."""
    try:
        with Crew(local_roles(lab), gateway) as crew, Fleet(crew, lab, schedule, say) as fleet:
            fleet.bring_up()
            yield Probe(crew, fleet, lab)
    except Interrupted:
        raise TestbedError("Interrupted before the end. The radios are released.") from None
