"""Records a user's bursts and captures as SigMF, beside the IQ of the rounds. See `docs/files.md`."""

from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from testbed.core.arrays import Complex
from testbed.core.finding import Finding
from testbed.core.finding_kinds import RECORDING_STOPPED
from testbed.core.run_config import RunConfig
from testbed.core.user_results import Burst, Outcome
from testbed.io.recording import layout
from testbed.io.recording.sigmf_files import sigmf_global, sigmf_segment
from testbed.io.recording.writer import write_all

Kind = Literal["bursts", "heard", "captures"]

_DESCRIPTIONS = {"bursts": "Bursts sent by", "heard": "Bursts heard by", "captures": "Captures by"}
# The list of segments comes last in the metadata, so that each new one can be written over this ending.
_ENDING = b"]}"


class UserIqWriter:
    """Each kind has a pair of files, made when it is first needed. The metadata is whole after every addition."""

    def __init__(self, folder: Path, run_config: RunConfig, users: tuple[str, ...]) -> None:
        self._folder, self._run_config, self._users = folder / layout.IQ, run_config, users
        self._files: dict[Kind, tuple[FileIO, FileIO]] = {}
        self._stack, self._stopped = ExitStack(), list[Finding]()

    def add(self, kind: Kind, samples: Complex, first_sample: int, outcome: Outcome) -> list[Finding]:
        """Append `samples` [channel, sample]. Returns a finding once the disk has taken no more."""
        if samples.size and not self._stopped:
            try:
                self._append(kind, samples, first_sample, outcome)
            except OSError as error:
                self._stopped = [RECORDING_STOPPED(f"{error.strerror}, so bursts and captures are no longer recorded.")]
        return self._stopped

    def _append(self, kind: Kind, samples: Complex, first_sample: int, outcome: Outcome) -> None:
        data, meta = self._files.get(kind) or self._open(kind)
        ends = data.tell(), meta.tell() - len(_ENDING)
        segment = sigmf_segment(self._run_config, 0, ends[0] // (len(samples) * layout.SAMPLE.itemsize), first_sample)
        facts: dict[str, Any] = {"time_s": outcome.time_s, "status": outcome.status, "findings": outcome.findings}
        if isinstance(outcome, Burst):
            facts |= {"phase_error_deg": outcome.phase_error_deg, "age_s": outcome.age_s}
        text = msgspec.json.encode(segment | {f"testbed:{key}": value for key, value in facts.items()})
        try:
            write_all(data, np.ascontiguousarray(samples.T, dtype=layout.SAMPLE).view(np.uint8).data)
            meta.seek(ends[1])
            write_all(meta, b"," * bool(ends[0]) + text + _ENDING)
        except OSError:
            with suppress(OSError):
                data.truncate(ends[0])
                meta.truncate(meta.seek(ends[1]))
                write_all(meta, _ENDING)
            raise

    def _open(self, kind: Kind) -> tuple[FileIO, FileIO]:
        run_config = self._run_config
        names = self._users if kind == "heard" else run_config.antenna[: run_config.schedule.antennas]
        described = sigmf_global(run_config, len(names), f"{_DESCRIPTIONS[kind]} {', '.join(names)}")
        document = {"global": described, "annotations": [], "captures": []}
        data, meta = (
            self._stack.enter_context(FileIO(self._folder / f"{kind}.sigmf-{part}", "w")) for part in ("data", "meta")
        )
        write_all(meta, msgspec.json.encode(document))
        self._files[kind] = data, meta
        return data, meta

    def close(self) -> None:
        self._stack.close()
