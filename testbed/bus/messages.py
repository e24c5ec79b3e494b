"""The bus's messages. A message is a JSON header frame, then a raw frame for each array that it lists.

Only `calibration` is public (`docs/bus.md`); the rest pass between the processes of one release.
"""

from typing import Annotated, Any

import msgspec
from numpy.typing import NDArray

from testbed.bus.keys import ServerKeys
from testbed.core.calibration import Calibration, Meta, array_names, arrays_of, from_parts, meta_of
from testbed.core.capture import Packed
from testbed.core.echo import Echo
from testbed.core.finding import Finding, Status
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Span
from testbed_drivers.radio import Check, RadioFacts, RadioRequest, RadioSettings

VERSION = 1
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


class Body(msgspec.Struct, frozen=True, tag=str.lower):
    pass


class Hello(Body, frozen=True):
    """A process is up and has nothing to do. An agent repeats it until it is given radios."""


class Open(Body, frozen=True):
    """To an agent. `options` has each driver's own settings. If `traced`, it reports its vendor calls."""

    requests: tuple[RadioRequest, ...]
    options: dict[str, dict[str, Any]]
    traced: bool = False


class Opened(Body, frozen=True):
    pass


class Start(Body, frozen=True):
    """To an agent: set the clocks and tune. `clock_s` is the array's time now, if it has one yet."""

    clock_s: float | None


class SetGains(Body, frozen=True):
    """To an agent with nothing queued: transmit and receive gain for each of its radios."""

    gains_db: tuple[tuple[float, float], ...]


class SetPadding(Body, frozen=True):
    """To an agent with nothing queued: the zeros before and after a burst, for each of its radios."""

    samples: tuple[tuple[Count, Count], ...]


class Traced(Body, frozen=True):
    """From an agent: lines of JSON for its vendor calls. Any array is the capture that the last line describes."""

    lines: tuple[str, ...]


class Started(Body, frozen=True):
    """The answer to `start`, `setgains` and `setpadding`."""

    settings: tuple[RadioSettings, ...]
    facts: tuple[RadioFacts, ...]


class Ping(Body, frozen=True):
    """To an agent, which closes its radios when these stop. `sent_s` is on the controller's own clock."""

    sent_s: float


class Pong(Body, frozen=True):
    """`clock_s` is the radios' time, once they are started."""

    sent_s: float
    clock_s: float | None


class Close(Body, frozen=True):
    """To an agent: release the radios and wait for another run."""


class TimedWaveform(msgspec.Struct, frozen=True):
    radio: int
    channel: int
    start_sample: int
    waveform: int
    round_in_cycle: int


class Program(Body, frozen=True):
    """To an agent: what to do in each round of a cycle. The arrays are the bursts' waveforms.

    `radios` gives its radios' numbers in the array, and `captures` a span for each. With no `inboxes` the
    captures go to the controller. Beyond `queued_captures` for an inbox, they are dropped. The radios in
    `echoing` send the `echo`.
    """

    radios: tuple[int, ...]
    bursts: tuple[TimedWaveform, ...]
    captures: tuple[Span, ...]
    restarts: int = 0
    inboxes: tuple[str, ...] = ()
    cycle_rounds: int = 1
    queued_captures: int = 1000
    echo: Echo | None = None
    echoing: tuple[int, ...] = ()


class Work(Body, frozen=True):
    """To the worker, and from it to remote workers, which connect at `remote_workers`.

    With `newest_only` a round that is overtaken while it waits is skipped. `telemetry` is the address at which
    it reports on the run that records to `folder`. A restarted worker begins at `first_round`.
    """

    run_config: RunConfig = msgspec.field(name="session")
    recorder: str | None
    publish: str
    keys: ServerKeys | None = None
    remote_workers: str | None = msgspec.field(default=None, name="helpers")
    newest_only: bool = True
    telemetry: str | None = msgspec.field(default=None, name="glimpses")
    folder: str = ""
    first_round: int = 0


class WorkerRestarted(Body, frozen=True):
    """To the recorder: rounds before `first_round` that have no outcome will get none."""

    first_round: int
    generation: int


class Share(Body, frozen=True):
    """To a remote worker, with each capture's array. It answers `calibration`, with the phase variances last."""

    captures: tuple["Capture", ...]


class Settled(Body, frozen=True):
    """From the worker: it is done with this round and all before it."""

    round: int


class ClosingAnnounced(Body, frozen=True):
    """From the worker: it has told the subscribers that the radios are closed."""


class Record(Body, frozen=True):
    """To the recorder."""

    run_config: RunConfig = msgspec.field(name="session")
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
    """From an agent. One array, the words of a `Packed`, unless `fault` says why not.

    For a radio that is offline the controller sends one with neither, and `restarts` None.
    """

    round: int
    start_sample: int
    radio: int
    fault: str | None = None
    restarts: int | None = 0
    scale: float = 1.0
    peaks: tuple[float, ...] = ()


class Published(Body, frozen=True, tag="calibration"):
    """From the worker. Arrays: coefficient, std, frequency_hz, and then any user_coefficient and matrix."""

    round: int
    antenna: tuple[str, ...]
    meta: Meta
    worker: int = 0


class Telemetry(Body, frozen=True, tag="glimpse"):
    """From the worker to any watcher. The counts are of the whole run, and `findings` its own.

    `latency_ms` is the median and the worst since the last message. Arrays: those of `newest`, and then any of the
    links' ends, SNRs and residuals. `sent_s` is on this host's monotonic clock, and with no message for
    `timeout_s` after it, something is wrong.
    """

    folder: str
    seen: int
    used: int
    discarded: int
    skipped: int
    findings: tuple[Finding, ...]
    latency_ms: tuple[float, float] | None
    newest: Published | None
    ended: bool
    sent_s: float
    timeout_s: float = msgspec.field(name="patience_s")


class Discarded(Body, frozen=True):
    """From the worker to the recorder, for a round that gave no calibration. With no faults, it is kept."""

    round: int
    faults: tuple[str, ...]


class Recorded(Body, frozen=True):
    """From the recorder: this round is on disk unless the recording has stopped, and no earlier one will follow."""

    round: int
    faults: tuple[str, ...]
    verdict: Status | None
    residual_db: float | None
    findings: tuple[Finding, ...] = ()


class RecordingStopped(Body, frozen=True):
    """From the recorder: this round and all after it are only counted."""

    round: int
    reason: str


class Stopped(Body, frozen=True):
    """A process's last message: how many messages to it went missing, and how many it dropped."""

    lost: int
    rejected: int = 0


class Failed(Body, frozen=True):
    message: str
    bad_input: bool
    check: Check | None = None


AnyBody = (
    Hello | Open | Opened | Start | SetGains | Started | Ping | Pong | Close | Program | Work | Record | Ready | Play
    | Capture | Published | Discarded | Recorded | Stopped | Failed | Share | Settled | Telemetry
    | WorkerRestarted | RecordingStopped | ClosingAnnounced | SetPadding | Traced
)  # fmt: skip


class ArraySpec(msgspec.Struct, frozen=True, omit_defaults=True):
    """An array's type and shape. One with a `block` is in shared memory and has no frame; subscribers get none such."""

    dtype: str
    shape: tuple[Count, ...]
    block: int | None = None


class Header(msgspec.Struct, frozen=True, omit_defaults=True):
    """`number` counts up from 0 for each `sender`, which is a socket of one process, never reused."""

    version: int
    sender: Annotated[str, msgspec.Meta(max_length=64)]
    number: Count
    body: AnyBody
    arrays: tuple[ArraySpec, ...]
    memory_pool: str | None = msgspec.field(default=None, name="shelf")


Arrays = tuple[NDArray[Any], ...]


def pack_capture(
    round_index: int, start_sample: int, radio: int, heard: Packed | str, restarts: int | None
) -> tuple[Capture, Arrays]:
    """`heard` may be the kind of fault that spoiled it."""
    if isinstance(heard, str):
        return Capture(round_index, start_sample, radio, heard, restarts), ()
    return Capture(round_index, start_sample, radio, None, restarts, heard.scale, heard.peaks), (heard.words,)


def pack_calibration(round_index: int, calibration: Calibration, worker: int = 0) -> tuple[Published, Arrays]:
    return Published(round_index, calibration.antenna, meta_of(calibration), worker), tuple(
        arrays_of(calibration).values()
    )


def unpack_calibration(body: Published, arrays: Arrays) -> Calibration:
    """Raises ValueError if the arrays do not fit."""
    return from_parts(body.meta, body.antenna, dict(zip(array_names(body.meta), arrays, strict=True)))
