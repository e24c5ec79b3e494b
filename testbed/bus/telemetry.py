"""Telemetry: a summary of a live run for `testbed watch`, published up to four times a second on its own socket.

The worker does the same work with or without a subscriber. A subscriber that falls behind only misses some updates.
"""

import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import zmq

from testbed.bus.messages import SentBursts, Telemetry, pack_calibration, unpack_calibration
from testbed.bus.transport import Outbox, Reader, Socket, new_context, receive
from testbed.core.arrays import Real
from testbed.core.band_figures import band_figures
from testbed.core.calibration import Calibration, thinned
from testbed.core.graph import Graph
from testbed.core.links import LinkHealth
from testbed.core.round_fault import SKIPPED, RoundFault
from testbed.core.run_stats import NO_ROUNDS, RunStats

# The name of the socket, in a run's private folder, that `testbed watch` looks for.
WATCH = "watch"
_EVERY_S, _LEAST_TIMEOUT_S = 0.25, 3.0
_SUBCARRIERS, _QUEUED = 96, 4
# So many rounds lost in a row, over this long, are a failure, whatever the last calibration said.
_FAILING_ROUNDS, _FAILING_S = 5, 1.0


class TelemetryPublisher:
    """Collects a run's statistics in the worker, and publishes them on `socket`, which must be a PUB socket."""

    def __init__(self, socket: Socket, address: str, folder: str, period_s: float) -> None:
        socket.setsockopt(zmq.SNDHWM, _QUEUED)
        socket.bind(address)
        self._outbox, self._folder, self._due_s = Outbox(socket), folder, 0.0
        self._timeout_s = _LEAST_TIMEOUT_S + 2 * period_s
        self._run_stats, self._latency_s = RunStats(), list[float]()
        self._newest: Calibration | None = None
        self._links: LinkHealth | None = None
        self._bursts: SentBursts | None = None
        self._lost_in_a_row, self._calibrated_s = 0, -np.inf

    def restart(self) -> None:
        """Count from round 0 again."""
        self._run_stats = RunStats()

    def note_bursts(self, bursts: SentBursts) -> None:
        self._bursts = bursts
        self.tell(ended=False)

    def note(
        self,
        index: int,
        faults: tuple[RoundFault, ...],
        calibration: Calibration | None,
        links: LinkHealth | None,
        came_s: float,
    ) -> None:
        """Count a finished round, and publish an update if one is due.

        `calibration` is None if the round gave none. `came_s` is the `time.monotonic()` of its last capture's arrival.
        """
        now_s = time.monotonic()
        if calibration is None:
            self._run_stats.add(index, faults, None, None)
            self._lost_in_a_row += bool(faults) and SKIPPED not in faults
        else:
            self._lost_in_a_row, self._calibrated_s = 0, now_s
            self._run_stats.add(index, (), calibration.status, calibration.residual_db, calibration.findings)
            self._newest, self._links = calibration, links or self._links
            self._latency_s.append(now_s - came_s)
        if now_s >= self._due_s:
            self._due_s = now_s + _EVERY_S
            self.tell(ended=False)

    def tell(self, ended: bool) -> None:
        """Publish an update now. `ended` marks the last one of the run."""
        run_stats, latency_s, self._latency_s = self._run_stats, sorted(self._latency_s), []
        published, arrays = (
            (None, ()) if self._newest is None else pack_calibration(0, thinned(self._newest, _SUBCARRIERS))
        )
        if self._newest is not None:
            # The thinned subcarriers could not tell a long delay from its aliases.
            arrays += (band_figures(self._newest.coefficient, self._newest.frequency_hz),)
        if (links := self._links) is not None:
            ends = np.array([links.graph.first, links.graph.second], dtype=np.int32)
            arrays += (ends, links.snr, np.zeros(ends.shape[1]) if links.residual is None else links.residual)
        latency_ms = (latency_s[len(latency_s) // 2] * 1e3, latency_s[-1] * 1e3) if latency_s else None
        counts = (run_stats.seen, run_stats.used, run_stats.discarded, run_stats.skipped)
        findings = tuple(one for one in run_stats.findings() if ended or one.code != "no-rounds")
        now_s = time.monotonic()
        if self._lost_in_a_row >= _FAILING_ROUNDS and now_s > self._calibrated_s + _FAILING_S and not ended:
            findings += (NO_ROUNDS(f"The last {self._lost_in_a_row} rounds were all lost, so nothing is calibrated."),)
        update = Telemetry(
            self._folder, *counts, findings, latency_ms, published, ended, now_s, self._timeout_s, self._bursts
        )
        self._outbox.send(update, arrays)


@dataclass(frozen=True)
class TelemetrySnapshot:
    """One telemetry message with its arrays unpacked. `run` is the path of the run's socket, which identifies it.

    `figures` are the calibration's `band_figures`.
    """

    run: str
    update: Telemetry
    calibration: Calibration | None
    links: LinkHealth | None
    figures: Real | None = None


class TelemetrySubscriber:
    """Finds this user's runs on this host, and follows one until it ends or its updates time out.

    If `folder` is given, only the run that records to that folder is followed.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder and str(folder.resolve())
        self._context, self._reader = new_context(), Reader(late_joiner=True)
        self._sockets: dict[Path, Socket] = {}
        self._followed: tuple[Path, float] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

    def _find_runs(self) -> None:
        found = set()
        for path in (
            path for root in {tempfile.gettempdir(), "/tmp"} for path in Path(root).glob(f"testbed-*/{WATCH}")
        ):
            try:
                found |= {path} if path.parent.stat().st_uid == os.getuid() else set()
            except OSError:  # Its run has just ended.
                continue
        for path in self._sockets.keys() - found:
            self._sockets.pop(path).close(linger=0)
        for path in found - self._sockets.keys():
            self._sockets[path] = socket = self._context.socket(zmq.SUB)
            socket.subscribe(b"")
            socket.connect(f"ipc://{path}")

    def look(self) -> list[TelemetrySnapshot]:
        """Return the updates that have arrived from the followed run since the last call, without waiting."""
        snapshots = []
        for path, socket in self._sockets.items():
            while socket.poll(0):
                message = self._reader.read(receive(socket))
                if message is None or not isinstance(update := message.body, Telemetry):
                    continue
                is_free = self._followed is None or self._followed[0] == path or time.monotonic() > self._followed[1]
                if not is_free or self._folder not in (None, update.folder):
                    continue
                self._followed = None if update.ended else (path, time.monotonic() + update.timeout_s)
                calibration = links = figures = None
                if update.newest is not None:
                    calibration = unpack_calibration(update.newest, message.arrays[:3])
                    # An older release sends no figures.
                    rest = list(message.arrays[3:])
                    figures = rest.pop(0) if len(rest) % 3 else None
                    if rest:
                        ends, snr, residual = rest
                        links = LinkHealth(Graph(len(calibration.antenna), *ends), snr, residual)
                snapshots.append(TelemetrySnapshot(str(path), update, calibration, links, figures))
        self._find_runs()
        return snapshots
