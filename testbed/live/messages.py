"""The bus's messages. A message is a JSON header frame, then a raw frame for each array that it lists.

Only `calibration` is public (`docs/bus.md`); the rest pass between the processes of one release.
"""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.model.calibration import Calibration, Meta
from testbed.model.finding import Status
from testbed.model.schedule import Span
from testbed.model.session import Session
from testbed_drivers.radio import RadioRequest, RadioSettings

VERSION = 1


class Body(msgspec.Struct, frozen=True, tag=str.lower):
    pass


class Hello(Body, frozen=True):
    """A process is up. `inbox` is where it takes captures and results."""

    inbox: str | None = None


class Open(Body, frozen=True):
    """To an agent. `options` has each driver's own settings."""

    requests: tuple[RadioRequest, ...]
    options: dict[str, dict[str, Any]]


class Opened(Body, frozen=True):
    settings: tuple[RadioSettings, ...]
    now_sample: int


class Burst(msgspec.Struct, frozen=True):
    radio: int
    channel: int
    start_sample: int


class Program(Body, frozen=True):
    """To an agent: what to do in every round, and where to send captures. An array for each burst."""

    bursts: tuple[Burst, ...]
    captures: tuple[Span, ...]
    inboxes: tuple[str, ...] = ()


class Work(Body, frozen=True):
    """To the worker."""

    session: Session
    recorder: str
    publish: str


class Record(Body, frozen=True):
    """To the recorder."""

    session: Session
    folder: str
    lab_text: str


class Ready(Body, frozen=True):
    """The answer to `program`, `work` and `record`. The worker gives the address it publishes at."""

    publish: str | None = None


class Play(Body, frozen=True):
    """To an agent, ahead of time: run the program in the frame that begins at `start_sample`."""

    round: int
    start_sample: int


class Capture(Body, frozen=True):
    """From an agent. One array [channel, sample], unless `fault` says why not."""

    round: int
    start_sample: int
    radio: int
    fault: str | None = None


class Published(Body, frozen=True, tag="calibration"):
    """From the worker. Arrays: coefficient, std, frequency_hz."""

    round: int
    antenna: tuple[str, ...]
    meta: Meta


class Discarded(Body, frozen=True):
    """From the worker to the recorder, for a round that gave no calibration."""

    round: int
    faults: tuple[str, ...]


class Recorded(Body, frozen=True):
    """From the recorder: this round is on disk, and no earlier one will follow."""

    round: int
    faults: tuple[str, ...]
    verdict: Status | None
    residual_db: float | None


class Stopped(Body, frozen=True):
    """A process's last word: how many messages to it went missing, or could not be read."""

    lost: int


class Failed(Body, frozen=True):
    message: str
    bad_input: bool


AnyBody = (
    Hello | Open | Opened | Program | Work | Record | Ready | Play | Capture | Published | Discarded | Recorded
    | Stopped | Failed
)  # fmt: skip


class ArraySpec(msgspec.Struct, frozen=True):
    dtype: str
    shape: tuple[int, ...]


class Header(msgspec.Struct, frozen=True):
    """`number` counts up from 0 for each `sender`, which is a socket of one process, never reused."""

    version: int
    sender: str
    number: int
    body: AnyBody
    arrays: tuple[ArraySpec, ...]


Arrays = tuple[NDArray[Any], ...]


def pack_calibration(round_index: int, calibration: Calibration) -> tuple[Published, Arrays]:
    arrays = (calibration.coefficient, calibration.std, np.asarray(calibration.frequency_hz))
    return Published(round_index, calibration.antenna, calibration._meta()), arrays


def unpack_calibration(body: Published, arrays: Arrays) -> Calibration:
    """Raises ValueError if the arrays do not fit."""
    coefficient, std, frequency_hz = arrays
    return Calibration._from_parts(body.meta, body.antenna, coefficient, std, frequency_hz)
