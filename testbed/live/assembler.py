"""Gathers the radios' captures into rounds."""

from collections.abc import Iterator

import numpy as np

from testbed.live.messages import Arrays, Capture
from testbed.model.session import Round, Session
from testbed_drivers.radio import Samples


def screened(round_: Round, session: Session) -> Round:
    """Spoiled if a sample is not finite. That takes a pass over them all, so it waits until a round is used."""
    if round_.faults or np.isfinite(round_.peaks).all():
        return round_
    radios = np.unique(np.array(session.schedule.antenna_radio)[~np.isfinite(round_.peaks)])
    return round_.spoiled(*(f"{session.settings[radio].name}: malformed" for radio in radios))


class Assembler:
    """Each radio reports its rounds in order, so a round that a later whole one overtakes has lost a part."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._parts: dict[int, tuple[int, dict[int, tuple[Samples | str, int | None]]]] = {}
        self._next_round = 0

    def add(self, capture: Capture, arrays: Arrays) -> Iterator[Round]:
        """The rounds that this capture settles, oldest first."""
        radios = len(self._session.settings)
        if capture.round < self._next_round or not 0 <= capture.radio < radios:
            return
        _, parts = self._parts.setdefault(capture.round, (capture.start_sample, {}))
        parts[capture.radio] = (capture.fault or self._checked(capture, arrays), capture.restarts)
        if len(parts) == radios:
            self._next_round = capture.round + 1
            for index in sorted(index for index in self._parts if index <= capture.round):
                yield self._settle(index)

    def _checked(self, capture: Capture, arrays: Arrays) -> Samples | str:
        radio = capture.radio
        shape = (len(self._session.settings[radio].channels), self._session.schedule.captures[radio].count)
        if capture.restarts is None:
            return np.zeros(shape, dtype=np.complex64)
        if len(arrays) != 1 or arrays[0].shape != shape or arrays[0].dtype != np.complex64:
            return "malformed"
        return arrays[0]

    def _settle(self, index: int) -> Round:
        start_sample, parts = self._parts.pop(index)
        captures, faults, restarts = [], [], []
        for radio, settings in enumerate(self._session.settings):
            part, count = parts.get(radio, ("lost on the bus", None))
            restarts.append(count)
            if isinstance(part, str):
                faults.append(f"{settings.name}: {part}")
            else:
                captures.append(part)
        return Round(index, start_sample, () if faults else tuple(captures), tuple(faults), tuple(restarts))
