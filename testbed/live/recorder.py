"""The recorder: writes each round's IQ together with what the worker made of it."""

import os
from collections import deque
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from testbed.live.assembler import Assembler
from testbed.live.bus import Message
from testbed.live.messages import Capture, Discarded, Published, Ready, Record, Recorded, unpack_calibration
from testbed.live.node import Node, main
from testbed.model.errors import InputError
from testbed.model.finding import Finding
from testbed.model.session import Round
from testbed.model.tally import NOT_RECORDED
from testbed.store.recording import RecordingWriter

_NICENESS, _QUEUED = 10, 16


def serve(node: Node) -> None:
    order = node.first_order()
    if order is None or not isinstance(record := order.body, Record):
        return
    try:
        with closing(RecordingWriter(Path(record.folder), record.session, record.lab_text)) as writer:
            node.controller.send(Ready())
            _record(node, Assembler(record.session), writer)
    except OSError as error:
        raise InputError(f"Cannot record to {record.folder}: {error.strerror}. Choose another --out.") from error


def _record(node: Node, assembler: Assembler, writer: RecordingWriter) -> None:
    rounds: deque[Round] = deque()
    outcomes: deque[Message] = deque()
    for message in node.messages():
        if isinstance(message.body, Capture):
            rounds.extend(assembler.add(message.body, message.arrays))
        elif isinstance(message.body, Published | Discarded):
            outcomes.append(message)
        # Both come in order, so whichever is behind has lost its partner.
        while rounds and outcomes and isinstance(outcome := outcomes[0].body, Published | Discarded):
            if outcome.round < rounds[0].index:
                outcomes.popleft()
                continue
            round_ = rounds.popleft()
            arrays = outcomes.popleft().arrays if outcome.round == round_.index else None
            findings: tuple[Finding, ...] = ()
            if arrays is None or (isinstance(outcome, Published) and round_.faults):
                entry = writer.append(replace(round_, faults=(NOT_RECORDED,)), None)
            elif isinstance(outcome, Published):
                entry = writer.append(round_, unpack_calibration(outcome, arrays), outcome.worker)
                findings = outcome.meta.findings
            else:
                entry = writer.append(replace(round_, faults=outcome.faults), None)
            node.controller.send(Recorded(entry.round, entry.faults, entry.verdict, entry.residual_db, findings))


if __name__ == "__main__":
    # It takes the processor only when the worker and the agent do not want it.
    os.nice(_NICENESS)
    # Most Linux systems share the processor between sessions first, and this process has a session of its own.
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(_NICENESS))
    main("recorder", serve, _QUEUED)
