"""Gathers the radios' captures into rounds."""

from collections.abc import Iterator

import numpy as np

from testbed.bus.messages import Arrays, Capture
from testbed.core.capture import Packed
from testbed.core.round_fault import LOST_ON_THE_BUS, RoundFault
from testbed.core.run_config import Round, RunConfig


class Assembler:
    """Each radio reports in order, so when a round is complete, any earlier incomplete round has lost a capture."""

    def __init__(self, run_config: RunConfig, first_round: int = 0) -> None:
        self._run_config = run_config
        self._parts: dict[int, tuple[int, dict[int, tuple[Packed | str, int | None]]]] = {}
        self._next_round = first_round

    def add(self, capture: Capture, arrays: Arrays) -> Iterator[Round]:
        """Add a capture, and yield the rounds that are now complete or lost, oldest first."""
        radios = len(self._run_config.settings)
        if capture.round < self._next_round or not 0 <= capture.radio < radios:
            return
        _, parts = self._parts.setdefault(capture.round, (capture.start_sample, {}))
        parts[capture.radio] = (self.checked(capture, arrays), capture.restarts)
        if len(parts) == radios:
            self._next_round = capture.round + 1
            for index in sorted(index for index in self._parts if index <= capture.round):
                yield self._settle(index)

    def checked(self, capture: Capture, arrays: Arrays) -> Packed | str:
        """Return a capture's samples if their shape and scale are valid, or else the kind of fault."""
        if capture.fault:
            return capture.fault
        radio = capture.radio
        shape = (len(self._run_config.settings[radio].channels), self._run_config.schedule.captures[radio].count)
        if capture.restarts is None:
            return Packed(np.zeros(shape, dtype=np.int32), 1.0, (0.0,) * shape[0])
        whole = [(array.shape, array.dtype.str) for array in arrays] == [(shape, "<i4")] and len(
            capture.peaks
        ) == shape[0]
        return Packed(arrays[0], capture.scale, capture.peaks) if whole and 0 < capture.scale < 1e6 else "malformed"

    def _settle(self, index: int) -> Round:
        start_sample, parts = self._parts.pop(index)
        captures, faults, restarts = [], [], []
        for radio, settings in enumerate(self._run_config.settings):
            part, count = parts.get(radio, (LOST_ON_THE_BUS, None))
            restarts.append(count)
            if isinstance(part, str):
                faults.append(RoundFault(part, settings.name))
            else:
                captures.append(part)
        return Round(index, start_sample, () if faults else tuple(captures), tuple(faults), tuple(restarts))
