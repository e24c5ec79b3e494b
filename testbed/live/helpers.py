"""Further workers, started by hand on any host: the run's end of their line, and their own."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import msgspec
import zmq

from testbed.assess.tracker import Estimate
from testbed.live.assembler import Assembler
from testbed.live.bus import Outbox, Reader, bind, new_context, receive
from testbed.live.keys import guarding
from testbed.live.messages import (
    Hello,
    Published,
    Ready,
    Share,
    Work,
    pack_calibration,
    pack_capture,
    unpack_calibration,
)
from testbed.live.node import Node
from testbed.live.steady import prepare
from testbed.model.capture import Packed
from testbed.model.session import Round
from testbed.pipeline import Calibrator

_HELLO_S = 0.5


@dataclass(eq=False)
class Loan:
    """A round that a helper has. `worker` numbers the helper in the recording, afresh each time that it joins."""

    route: bytes
    worker: int
    round: int
    deadline_s: float
    estimate: Estimate | None = None


@dataclass
class _Helper:
    outbox: Outbox
    worker: int
    ready: bool = False
    # In its first round it has to find the pilots.
    grace: float = 10
    loan: Loan | None = None


class Helpers:
    """Each has one round at a time. One that is late with it is dropped, and may join again."""

    def __init__(self, node: Node, work: Work, address: str) -> None:
        self._node, self._work, self._address = node, work, address
        self._reader = Reader(late_joiner=True)
        self._helpers: dict[bytes, _Helper] = {}
        self._joined = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # A context of its own, since each can guard only one set of keys.
            context = new_context()
            stack.callback(context.destroy)
            self._socket = context.socket(zmq.ROUTER)
            self._socket.setsockopt(zmq.LINGER, 0)
            stack.enter_context(guarding(self._socket, self._work.keys))
            bind(self._socket, self._address, "listen for workers")
            self._node.watch(self._socket, self._hear)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._node.reader.rejected += self._reader.rejected
        self._stack.close()

    def lend(self, round_: Round, patience_s: float) -> Loan | None:
        """None if every helper is busy."""
        for route, helper in self._helpers.items():
            if helper.ready and helper.loan is None:
                parts = [
                    pack_capture(round_.index, round_.start_sample, radio, heard, round_.restarts[radio])
                    for radio, heard in enumerate(round_.captures)
                    if isinstance(heard, Packed)
                ]
                helper.outbox.send(Share(tuple(body for body, _ in parts)), tuple(words for _, (words,) in parts))
                helper.loan = Loan(route, helper.worker, round_.index, time.monotonic() + patience_s * helper.grace)
                helper.grace = 1
                return helper.loan
        return None

    def gave_up_on(self, loan: Loan) -> bool:
        if late := time.monotonic() > loan.deadline_s:
            self._helpers.pop(loan.route, None)
        return late

    def _hear(self) -> None:
        route, *frames = receive(self._socket)
        if (message := self._reader.read(frames)) is None:
            return
        helper, session = self._helpers.get(route.bytes), self._work.session
        match message.body:
            case Hello() if helper is None:
                self._joined += 1
                helper = self._helpers[route.bytes] = _Helper(Outbox(self._socket, route.bytes), self._joined)
                helper.outbox.send(msgspec.structs.replace(self._work, keys=None))
            case Ready() if helper is not None:
                helper.ready = True
            case Published() as body if helper is not None and helper.loan and helper.loan.round == body.round:
                try:
                    calibration, phase_var = unpack_calibration(body, message.arrays[:-1]), message.arrays[-1]
                except (ValueError, IndexError):
                    self._reader.rejected += 1
                    return
                shape = (len(session.antenna), session.schedule.numerology.subcarriers)
                if (calibration.coefficient.shape, phase_var.shape) == (shape, (len(session.settings),)):
                    helper.loan.estimate, helper.loan = Estimate(calibration, phase_var), None
                else:
                    self._reader.rejected += 1


def help_out(node: Node, say: Callable[[str], None]) -> None:
    """Take rounds from one run after another."""
    joined: tuple[Assembler, Calibrator] | None = None
    while not node.stopping:
        if (message := node.poll(_HELLO_S)) is None:
            node.controller.send(Hello())
        elif isinstance(work := message.body, Work):
            prepare(work.session)
            joined = Assembler(work.session), Calibrator(work.session)
            node.controller.send(Ready())
            say(f"Joined a run of {len(work.session.antenna)} antennas.")
        elif isinstance(share := message.body, Share) and joined is not None:
            assembler, calibrator = joined
            for capture, words in zip(share.captures, message.arrays, strict=False):
                for round_ in assembler.add(capture, (words,)):
                    if not round_.faults and (estimate := calibrator.process(round_)) is not None:
                        body, arrays = pack_calibration(round_.index, estimate.calibration)
                        node.controller.send(body, (*arrays, estimate.phase_var))
