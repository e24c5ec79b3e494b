"""The recorder: writes each round's IQ together with the worker's result for it."""

import os
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from testbed.bus.messages import (
    Capture,
    Discarded,
    Published,
    Ready,
    Record,
    Recorded,
    RecordingStopped,
    WorkerRestarted,
    unpack_calibration,
)
from testbed.bus.transport import Message
from testbed.core.arrays import Real
from testbed.core.calibration import Calibration, added_to, with_run_end
from testbed.core.errors import InputError, TestbedError
from testbed.core.phase_history import PhaseHistory
from testbed.core.round_fault import HELD_OUT, NOT_RECORDED, WORKER_RESTARTED, as_text, from_text
from testbed.core.run_config import Round
from testbed.core.run_end import RunEnd
from testbed.io.output import CALIBRATION
from testbed.io.recording.compact_writer import CompactWriter, room_for_parts
from testbed.io.recording.disk_space import has_room_if_replaced
from testbed.io.recording.layout import is_recording
from testbed.io.recording.writer import RecordingWriter
from testbed.runtime.assembler import Assembler
from testbed.runtime.heap import keep_freed_memory
from testbed.runtime.node import Node, main

_NICENESS, _QUEUED, _MOST_LOST_AT_FIRST = 10, 16, 1000


def _reason(error: OSError | InputError) -> str:
    cause = error if isinstance(error, OSError) else error.__cause__
    return getattr(cause, "strerror", None) or str(error)


def serve(node: Node) -> None:
    order = node.first_order()
    records = [order.body] if order is not None and isinstance(order.body, Record) else []
    while records:
        _record(node, records.pop(), records)


class _Recording:
    """Takes a run's rounds, for as long as the disk does.

    An older recording in the folder is replaced only once there is a round with IQ, and room to write it.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._folder = record, Path(record.folder)
        self._writer: RecordingWriter | CompactWriter | None = None
        self._lost: deque[Round] = deque(maxlen=_MOST_LOST_AT_FIRST)
        self.stopped: RecordingStopped | None = None
        if record.kept is not None:
            room_for_parts(record.run_config, record.lab_text, record.kept, record.max_gb)
        try:
            self._folder.mkdir(exist_ok=True)
            if not is_recording(self._folder):
                self._writer = self._new_writer()
            elif not (os.access(self._folder, os.W_OK) and has_room_if_replaced(self._folder, record.run_config)):
                raise InputError("The disk is full or cannot be written, so the older recording is left as it is")
        except (OSError, InputError) as error:
            raise InputError(f"Cannot record to {self._folder}: {_reason(error)}. Choose another --out.") from error

    def _new_writer(self) -> RecordingWriter | CompactWriter:
        record = self._record
        if record.kept is None:
            return RecordingWriter(self._folder, record.run_config, record.lab_text)
        return CompactWriter(self._folder, record.run_config, record.lab_text, record.kept, record.max_gb)

    def append(self, round_: Round, calibration: Calibration | None, own_figures: Real | None) -> int:
        """Returns the round's size in bytes. If it cannot be written, that sets `stopped`."""
        if self.stopped is not None:
            return 0
        try:
            if self._writer is None:
                if not round_.captures:
                    self._lost.append(round_)
                    return 0
                self._writer = self._new_writer()
                for lost in self._lost:
                    self._writer.append(lost, None)
            if not self._writer.has_room:
                raise InputError("The disk is full")
            # A round that was held out is stored as a whole one, so that a replay reads its IQ and decides for itself.
            stored = replace(round_, faults=()) if round_.faults == (HELD_OUT,) else round_
            return self._writer.append(stored, calibration, own_figures)
        except (OSError, InputError) as error:
            self.stopped = RecordingStopped(round_.index, _reason(error))
            return 0

    def close(self, last: Calibration | None) -> None:
        try:
            if last is not None:
                last.save(self._folder / CALIBRATION)
            if self._writer is not None:
                self._writer.close()
        except (OSError, InputError) as error:
            raise TestbedError(
                f"Cannot finish {self._folder}: {_reason(error)}. The rounds that it holds are whole: make room, and "
                "`testbed replay` with --out gives their calibration."
            ) from error


def _record(node: Node, record: Record, following: list[Record]) -> None:
    """Record until the run ends, or until another `Record` comes, which is added to `following`.

    Once the disk takes no more, rounds are still counted and the last calibration is kept.
    """
    recording, last, closed_s, history = _Recording(record), None, 0.0, PhaseHistory()
    try:
        node.controller.send(Ready())
        for round_, calibration, own_figures in _paired(node, Assembler(record.run_config), following):
            if round_.captures:
                closed_s = record.run_config.schedule.round_end_s(round_.start_sample)
            size_bytes = recording.append(round_, calibration, own_figures)
            if recording.stopped is not None and recording.stopped.round == round_.index:
                node.controller.send(recording.stopped)
            if calibration is None:
                node.controller.send(Recorded(round_.index, as_text(round_.faults), None, None))
            else:
                last = added_to(history, calibration)
                node.controller.send(
                    Recorded(round_.index, (), last.status, last.residual_db, last.findings, size_bytes)
                )
    finally:
        # No run outlasts its recorder, so the radios close whatever the cause of this end.
        recording.close(None if last is None else with_run_end(last, RunEnd(closed_s)))


def _paired(
    node: Node, assembler: Assembler, following: list[Record]
) -> Iterator[tuple[Round, Calibration | None, Real | None]]:
    """Yield each round with its calibration and the figures of its own estimate, if it gave those."""
    rounds: deque[Round] = deque()
    outcomes: deque[Message] = deque()
    restarted = WorkerRestarted(0, 0)
    for message in node.messages():
        if isinstance(message.body, Capture):
            rounds.extend(assembler.add(message.body, message.arrays))
        elif isinstance(message.body, Published | Discarded):
            outcomes.append(message)
        elif isinstance(message.body, WorkerRestarted):
            restarted = message.body
        elif isinstance(message.body, Record):
            following.append(message.body)
            return
        # Both come in order, so a round or a result that is behind the other has lost its counterpart.
        while rounds:
            outcome = outcomes[0].body if outcomes else None
            if rounds[0].index < restarted.first_round:
                yield replace(rounds.popleft(), faults=(WORKER_RESTARTED,)), None, None
            elif not isinstance(outcome, Published | Discarded):
                break
            elif outcome.round < rounds[0].index:
                outcomes.popleft()
            else:
                round_ = replace(rounds.popleft(), generation=restarted.generation)
                arrays = outcomes.popleft().arrays if outcome.round == round_.index else None
                if arrays is None or (isinstance(outcome, Published) and round_.faults):
                    yield replace(round_, faults=(NOT_RECORDED,)), None, None
                elif isinstance(outcome, Published):
                    yield replace(round_, worker=outcome.worker), unpack_calibration(outcome, arrays[:-1]), arrays[-1]
                else:
                    yield replace(round_, faults=from_text(outcome.faults), worker=outcome.worker), None, None


if __name__ == "__main__":
    # It takes the processor only when the worker and the agent do not want it.
    os.nice(_NICENESS)
    keep_freed_memory()
    main("recorder", serve, _QUEUED)
