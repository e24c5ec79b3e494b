"""The bus's messages. A message is a JSON header frame, then a raw frame for each array that it lists.

Only `calibration` is public (`docs/bus.md`); the rest pass between the processes of one release.
"""

from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.bus.keys import ServerKeys
from testbed.core.calibration import (
    Calibration,
    Meta,
    array_names,
    arrays_of,
    from_parts,
    has_coefficient,
    meta_of,
    tracking_of,
)
from testbed.core.capture import Packed
from testbed.core.echo import Echo
from testbed.core.finding import Finding, Status
from testbed.core.phase_model import Tracking
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Span
from testbed_drivers.radio import Check, RadioFacts, RadioRequest, RadioSettings

VERSION = 1
# The hops from a round's last sample to a burst's corrected samples. `hops_s` of a message has the time of that sample
# and the end of each hop so far, on this host's monotonic clock. It is empty unless all of them ran on this host.
HOPS = ("collect", "pack", "bus to worker", "solve", "track", "bus to agent", "wait", "correct and hand over")
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


class Body(msgspec.Struct, frozen=True, tag=str.lower):
    pass


class Hello(Body, frozen=True):
    """A process is up and has nothing to do. An agent repeats it until it is given radios."""


class Open(Body, frozen=True):
    """To an agent. `options` has each driver's own settings. If `traced`, it reports its vendor calls.

    Unless `paced`, the radios are simulated, and are not to keep to the wall clock.
    """

    requests: tuple[RadioRequest, ...]
    options: dict[str, dict[str, Any]]
    traced: bool = False
    paced: bool = True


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


class Tune(Body, frozen=True):
    """To an agent with nothing queued."""

    carrier_hz: float


class Traced(Body, frozen=True):
    """From an agent: lines of JSON for its vendor calls. Any array is the capture that the last line describes."""

    lines: tuple[str, ...]


class Started(Body, frozen=True):
    """The answer to `start`, `setgains`, `setpadding` and `tune`."""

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
    `echoing` send the `echo`. Those in `idle` capture only to keep in step, and their samples are dropped.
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
    idle: tuple[int, ...] = ()


class Work(Body, frozen=True):
    """To the worker, and from it to remote workers, which connect at `remote_workers`.

    With `newest_only` a round that is overtaken while it waits is skipped. `telemetry` is the address at which
    it reports on the run that records to `folder`. A restarted worker begins at `first_round`. `reports` is what
    it sends the controller: nothing, `settled` for each round, or each calibration too. Before any of that, it sends
    each round's `phases` to the inbox `agent`, if there is one. A second `work` replaces the first, after the radios'
    settings have changed.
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
    reports: Literal["nothing", "rounds", "calibrations"] = "rounds"
    agent: str | None = None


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
    faults: tuple[str, ...] = ()


class ClosingAnnounced(Body, frozen=True):
    """From the worker: it has told the subscribers that the radios are closed."""


class Record(Body, frozen=True):
    """To the recorder. A second one ends the first recording, and begins another. With `kept`, it is compact."""

    run_config: RunConfig = msgspec.field(name="session")
    folder: str
    lab_text: str
    kept: Literal["all", "results", "none"] | None = None
    max_gb: float | None = None


class Ready(Body, frozen=True):
    """The answer to `program`, `work` and `record`. The worker gives the address it publishes at."""

    publish: str | None = None


class Play(Body, frozen=True):
    """To an agent, ahead of time: run the program in the frame that begins at `start_sample`."""

    round: int
    start_sample: int


class Phases(Body, frozen=True):
    """To an agent: the phases of the newest round. `tracking` is None if it failed. `silent` antennas must not send."""

    time_s: float
    tracking: Tracking | None
    silent: tuple[int, ...]
    hops_s: tuple[float, ...] = ()


class Correction(msgspec.Struct, frozen=True):
    """What an agent needs to give a burst its radios' newest phases, or to withhold it.

    Attributes:
        phase_rad: [radio], the unwrapped phases of the calibration that the burst has been divided by.
        senders: The antennas that send.
        since_s: Their phases must have been followed without a break since this time.
        max_age_s, most_var: The limits on the newest round's age, and on the variance of a predicted phase.
    """

    phase_rad: tuple[float, ...]
    senders: tuple[int, ...]
    since_s: float
    max_age_s: float
    most_var: float


Withheld = Literal["failed", "old", "lost", "uncertain"]


class Slot(Body, frozen=True):
    """To an agent, ahead of time: play this program once. The arrays are its waveforms.

    The radios get it `handover_s` before its start, or with None at once. A `correction` comes with the `phases` that
    were the newest when it was ordered. With `waveforms_of` it has no arrays, and sends the waveforms of that slot,
    which was the last to bring any.
    """

    number: int
    start_sample: int
    round: int
    program: Program
    handover_s: float | None = None
    correction: Correction | None = None
    phases: Phases | None = None
    waveforms_of: int | None = None


class Played(Body, frozen=True):
    """The answer to `slot`: each radio's fault, if any, and the phases that were applied.

    The arrays are the captures [channel, sample] of the radios that are not idle and have no fault.
    """

    number: int
    faults: tuple[str | None, ...]
    phases: Phases | None = None
    withheld: Withheld | None = None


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
    hops_s: tuple[float, ...] = ()


class Published(Body, frozen=True, tag="calibration"):
    """From the worker. Arrays: coefficient, std, frequency_hz, and then any user_coefficient and matrix.

    A remote worker adds `Estimate.phase_var`. To the run's worker and the recorder, the last array is `own_figures`.
    """

    round: int
    antenna: tuple[str, ...]
    meta: Meta
    worker: int = 0


class SentBurst(msgspec.Struct, frozen=True):
    """What `testbed watch` shows of a live array's burst."""

    time_s: float
    status: Status
    sent: bool
    phase_error_deg: float | None
    age_s: float | None
    codes: tuple[str, ...]


class SentBursts(Body, frozen=True):
    """From the controller to the worker, for its telemetry: how many bursts there have been, and the newest."""

    count: int
    newest: tuple[SentBurst, ...]


class Telemetry(Body, frozen=True, tag="glimpse"):
    """From the worker to any watcher. The counts are of the whole run, and `findings` its own.

    `latency_ms` is the median and the worst since the last message. Arrays: those of `newest` and its
    `band_figures`, and then any of the links' ends, SNRs and residuals. `sent_s` is on this host's monotonic clock,
    and with no message for `timeout_s` after it, something is wrong.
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
    bursts: SentBursts | None = None


class Discarded(Body, frozen=True):
    """For a round that gave no calibration: from a remote worker to the run's own, and from that to the recorder.

    With no faults, the round is kept. `worker` is the number of the worker that had it.
    """

    round: int
    faults: tuple[str, ...]
    worker: int = 0


class Recorded(Body, frozen=True):
    """From the recorder: this round is on disk unless the recording has stopped, and no earlier one will follow."""

    round: int
    faults: tuple[str, ...]
    verdict: Status | None
    residual_db: float | None
    findings: tuple[Finding, ...] = ()
    size_bytes: int = 0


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
    | WorkerRestarted | RecordingStopped | ClosingAnnounced | SetPadding | Traced | Tune | Phases | Slot | Played
    | SentBursts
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
    round_index: int,
    start_sample: int,
    radio: int,
    heard: Packed | str,
    restarts: int | None,
    hops_s: tuple[float, ...] = (),
) -> tuple[Capture, Arrays]:
    """`heard` may be the kind of fault that spoiled it."""
    if isinstance(heard, str):
        return Capture(round_index, start_sample, radio, heard, restarts), ()
    return Capture(round_index, start_sample, radio, None, restarts, heard.scale, heard.peaks, hops_s), (heard.words,)


def phases_of(calibration: Calibration, hops_s: tuple[float, ...] = ()) -> Phases:
    tracking = None if calibration.status == "fail" else tracking_of(calibration)
    silent = np.flatnonzero(~has_coefficient(calibration))
    return Phases(calibration.time_s or 0.0, tracking, tuple(silent.tolist()), hops_s)


def pack_calibration(round_index: int, calibration: Calibration, worker: int = 0) -> tuple[Published, Arrays]:
    return Published(round_index, calibration.antenna, meta_of(calibration), worker), tuple(
        arrays_of(calibration).values()
    )


def unpack_calibration(body: Published, arrays: Arrays) -> Calibration:
    """Raises ValueError if the arrays do not fit."""
    return from_parts(body.meta, body.antenna, dict(zip(array_names(body.meta), arrays, strict=True)))
