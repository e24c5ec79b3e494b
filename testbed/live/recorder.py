"""The recorder: writes each round's IQ together with what the worker made of it."""

from collections import deque
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from testbed.live.assembler import Assembler
from testbed.live.messages import Capture, Discarded, Published, Ready, Record, Recorded, unpack_calibration
from testbed.live.node import Node, main
from testbed.model.calibration import Calibration
from testbed.model.errors import InputError
from testbed.model.session import Round
from testbed.store.recording import RecordingWriter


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
    outcomes: deque[tuple[int, Calibration | tuple[str, ...]]] = deque()
    for message in node.messages():
        match body := message.body:
            case Capture():
                rounds.extend(assembler.add(body, message.arrays))
            case Published():
                outcomes.append((body.round, unpack_calibration(body, message.arrays)))
            case Discarded():
                outcomes.append((body.round, body.faults))
        # Both come in order, so whichever is behind has lost its partner.
        while rounds and outcomes:
            if outcomes[0][0] < rounds[0].index:
                outcomes.popleft()
                continue
            round_ = rounds.popleft()
            outcome = outcomes.popleft()[1] if outcomes[0][0] == round_.index else ("worker: lost on the bus",)
            if isinstance(outcome, Calibration):
                entry = writer.append(round_, outcome)
            else:
                entry = writer.append(replace(round_, faults=outcome), None)
            node.controller.send(Recorded(entry.round, entry.faults, entry.verdict, entry.residual_db))


if __name__ == "__main__":
    main("recorder", serve)
