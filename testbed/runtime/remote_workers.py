"""Remote workers, started by hand on any host: the pool that assigns rounds to them, and their own loop."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import msgspec
import zmq

from testbed.bus.keys import guarding
from testbed.bus.messages import (
    Discarded,
    Hello,
    Published,
    Ready,
    Share,
    Work,
    pack_calibration,
    pack_capture,
    unpack_calibration,
)
from testbed.bus.transport import Outbox, Reader, bind, new_context, receive
from testbed.calibrate.pipeline import RoundSolver
from testbed.calibrate.screening import HeldOut
from testbed.core.capture import Packed
from testbed.core.estimator_registry import EstimatorError, own_function
from testbed.core.round_fault import HELD_OUT, as_text
from testbed.core.run_config import Round
from testbed.runtime.assembler import Assembler
from testbed.runtime.node import Node
from testbed.runtime.realtime import prepare
from testbed.tracking.tracker import Estimate, own_figures_of

_HELLO_S = 0.5


@dataclass(eq=False)
class Assignment:
    """A round given to a remote worker. `worker` is its number in the recording, which is new each time it joins."""

    route: bytes
    worker: int
    round: int
    deadline_s: float
    estimate: Estimate | None = None
    held_out: bool = False


@dataclass
class _RemoteWorker:
    outbox: Outbox
    worker: int
    ready: bool = False
    # Multiplies the timeout of its first round, in which it has to find the pilots.
    grace: float = 10
    assignment: Assignment | None = None


class RemoteWorkerPool:
    """Gives each remote worker one round at a time. One that is late is dropped, and may join again."""

    def __init__(self, node: Node, work: Work, address: str) -> None:
        self._node, self._work, self._address = node, work, address
        self._reader = Reader(late_joiner=True)
        self._remote_workers: dict[bytes, _RemoteWorker] = {}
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

    def restart(self, work: Work) -> None:
        """Drop every remote worker, so that each joins again with the new work."""
        self._work, self._remote_workers = work, {}

    def assign(self, round_: Round, timeout_s: float) -> Assignment | None:
        """None if every remote worker is busy."""
        for route, remote_worker in self._remote_workers.items():
            if remote_worker.ready and remote_worker.assignment is None:
                parts = [
                    pack_capture(round_.index, round_.start_sample, radio, heard, round_.restarts[radio])
                    for radio, heard in enumerate(round_.captures)
                    if isinstance(heard, Packed)
                ]
                remote_worker.outbox.send(
                    Share(tuple(body for body, _ in parts)), tuple(words for _, (words,) in parts)
                )
                remote_worker.assignment = Assignment(
                    route, remote_worker.worker, round_.index, time.monotonic() + timeout_s * remote_worker.grace
                )
                remote_worker.grace = 1
                return remote_worker.assignment
        return None

    def gave_up_on(self, assignment: Assignment) -> bool:
        if late := time.monotonic() > assignment.deadline_s:
            self._remote_workers.pop(assignment.route, None)
        return late

    def _hear(self) -> None:
        route, *frames = receive(self._socket)
        if (message := self._reader.read(frames)) is None:
            return
        remote_worker, run_config = self._remote_workers.get(route.bytes), self._work.run_config
        match message.body:
            case Hello() if remote_worker is None:
                self._joined += 1
                remote_worker = self._remote_workers[route.bytes] = _RemoteWorker(
                    Outbox(self._socket, route.bytes), self._joined
                )
                remote_worker.outbox.send(msgspec.structs.replace(self._work, keys=None))
            case Ready() if remote_worker is not None:
                remote_worker.ready = True
            case Discarded() as body if (
                remote_worker is not None and remote_worker.assignment and remote_worker.assignment.round == body.round
            ):
                remote_worker.assignment.held_out, remote_worker.assignment = True, None
            case Published() as body if (
                remote_worker is not None and remote_worker.assignment and remote_worker.assignment.round == body.round
            ):
                try:
                    *arrays, phase_var, own_figures = message.arrays
                    calibration = unpack_calibration(body, tuple(arrays))
                except ValueError:
                    self._reader.rejected += 1
                    return
                shape = (len(run_config.antenna), run_config.schedule.numerology.subcarriers)
                wanted = shape, (len(run_config.settings),), (3, shape[0])
                if (calibration.coefficient.shape, phase_var.shape, own_figures.shape) == wanted:
                    estimate = Estimate(calibration, phase_var, own_figures=lambda: own_figures.real)
                    remote_worker.assignment.estimate, remote_worker.assignment = estimate, None
                else:
                    self._reader.rejected += 1


def help_out(node: Node, say: Callable[[str], None]) -> None:
    """Take rounds from one run after another."""
    joined: tuple[Assembler, RoundSolver] | None = None
    while not node.stopping:
        if (message := node.poll(_HELLO_S)) is None:
            node.controller.send(Hello())
        elif isinstance(work := message.body, Work):
            joined = None
            try:
                own_function(work.run_config.method.estimator)
            except EstimatorError as error:
                say(f"This worker cannot join the run, which goes on without it. {error}")
                continue
            prepare(work.run_config)
            joined = Assembler(work.run_config), RoundSolver(work.run_config)
            node.controller.send(Ready())
            say(f"Joined a run of {len(work.run_config.antenna)} antennas.")
        elif isinstance(share := message.body, Share) and joined is not None:
            assembler, solver = joined
            for capture, words in zip(share.captures, message.arrays, strict=False):
                for round_ in assembler.add(capture, (words,)):
                    if not round_.faults:
                        _answer(node, solver, round_)


def _answer(node: Node, solver: RoundSolver, round_: Round) -> None:
    try:
        estimate = solver.process(round_)
    except HeldOut:
        node.controller.send(Discarded(round_.index, as_text((HELD_OUT,))))
        return
    if estimate is not None:
        body, arrays = pack_calibration(round_.index, estimate.calibration)
        own_figures = own_figures_of(estimate, len(estimate.calibration.antenna))
        node.controller.send(body, (*arrays, estimate.phase_var, own_figures))
