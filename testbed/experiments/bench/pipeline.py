"""A real worker on the real bus, fed with captures that were rendered in advance."""

import itertools
import os
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import zmq
from numpy.typing import NDArray

from testbed.bus.messages import Hello, Published, Ready, Work, pack_capture, unpack_calibration
from testbed.bus.realtime import low_latency_threads
from testbed.bus.transport import Outbox, Reader, new_context, receive
from testbed.calibrate import solver
from testbed.calibrate.averaging import RunningSums
from testbed.calibrate.pipeline import Pipeline
from testbed.calibrate.smoothing import Smoother
from testbed.config.lab import Lab
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration
from testbed.core.capture import Packed
from testbed.core.errors import TestbedError
from testbed.core.grid import Grid
from testbed.core.link_sums import LinkSums
from testbed.core.run_config import Round, RunConfig
from testbed.experiments.bench import Row
from testbed.experiments.bench.solver import plain_tls
from testbed.experiments.bench.timing import Stage, milliseconds, read_ms, stage_ms
from testbed.phy.channel_estimator import ChannelEstimator
from testbed.phy.rx_window import RxWindow
from testbed.phy.spectra import Spectra
from testbed.runtime.realtime import prepare
from testbed.runtime.signals import on_ending_signals
from testbed.runtime.supervisor import ProcessSupervisor
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from testbed.tracking.tracker import Tracker

_RENDERED_BYTES = 2**26
_SETTLING_ROUNDS = 24
STAGES: list[Stage] = [
    ("FFT", Spectra, "transform"),
    ("pilot separation", ChannelEstimator, "separate"),
    ("frequency offsets", RxWindow, "cfo_measurements"),
    ("sums", LinkSums, "from_links"),
    ("average", RunningSums, "add"),
    ("solve", solver, "robust_fit"),
    ("smoothing", Smoother, "fit"),
    ("fill in", Grid, "filled"),
    ("tracking", Tracker, "add"),
]


def as_sent(round_: Round) -> Round:
    return replace(round_, captures=tuple(cast(Packed, Packed.of(capture[:])) for capture in round_.captures))


def words_of(round_: Round) -> list[NDArray[np.int32]]:
    return [cast(Packed, capture).words for capture in round_.captures]


def repeated(run_config: RunConfig, rendered: Sequence[Round]) -> Iterator[Round]:
    """Repeats the rounds without end, with increasing indices and start samples."""
    for index, round_ in enumerate(itertools.cycle(rendered)):
        yield replace(round_, index=index, start_sample=index * run_config.schedule.period_samples)


def _memory_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 2**20


def _stolen_s() -> float:
    """Steal time for each core: how long the hypervisor has run other machines while this one was ready."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


class _Listener(threading.Thread):
    """Notes when each calibration has been received and unpacked."""

    def __init__(self, address: str, rounds: int) -> None:
        super().__init__(daemon=True)
        self.received_s, self.failed = np.full(rounds, np.nan), 0
        self.newest: Calibration | None = None
        self.listening, self._address = True, address

    def run(self) -> None:
        reader = Reader(late_joiner=True)
        with new_context() as context, context.socket(zmq.SUB) as socket:
            socket.subscribe(b"")
            socket.connect(self._address)
            while self.listening:
                message = reader.read(receive(socket)) if socket.poll(50) else None
                if message is not None and isinstance(message.body, Published):
                    self.newest = unpack_calibration(message.body, message.arrays)
                    self.received_s[message.body.round] = time.perf_counter()
                    self.failed += self.newest.status == "fail"


def _send(outbox: Outbox, round_: Round) -> float:
    """Returns the moment before the last capture is sent."""
    for radio, capture in enumerate(round_.captures):
        last_s = time.perf_counter()
        outbox.send(*pack_capture(round_.index, round_.start_sample, radio, cast(Packed, capture), 0))
    return last_s


def _over_the_bus(run_config: RunConfig, rendered: list[Round], period_s: float, count: int) -> tuple[Row, Calibration]:
    rounds, sent_s = repeated(run_config, rendered), np.empty(count)
    with ProcessSupervisor(["worker"]) as supervisor, on_ending_signals(supervisor.interrupt):
        supervisor.expect("worker", Hello)
        supervisor.send(
            "worker",
            Work(
                run_config,
                None,
                supervisor.address("calibrations"),
                telemetry=supervisor.address("unwatched"),
                reports="nothing",
            ),
        )
        listener = _Listener(supervisor.expect("worker", Ready).publish or "", _SETTLING_ROUNDS + count)
        with low_latency_threads():  # As a `Subscriber` starts its own.
            listener.start()
        outbox = supervisor.push_to("worker", 16 * len(run_config.settings))
        # One at a time at first, as a controller would, while the worker finds the pilots and its average fills.
        for round_ in itertools.islice(rounds, _SETTLING_ROUNDS):
            deadline_s = _send(outbox, round_) + (60 if round_.index else 5)
            while np.isnan(listener.received_s[round_.index]) and time.perf_counter() < deadline_s:
                time.sleep(1e-3)
        memory_mb, stolen_s, started_s = [], _stolen_s(), time.perf_counter()
        for index, round_ in enumerate(itertools.islice(rounds, count)):
            if supervisor.interrupted:
                raise TestbedError("Interrupted before the end.")
            time.sleep(max(started_s + index * period_s - time.perf_counter(), 0))
            sent_s[index] = _send(outbox, round_)
            if index in (count // 10, count - 1):
                memory_mb.append(_memory_mb(supervisor.pid("worker")))
        stolen = (_stolen_s() - stolen_s) / (time.perf_counter() - started_s)
        while np.isnan(listener.received_s[-1]) and time.perf_counter() < sent_s[-1] + 5:
            time.sleep(0.01)
        listener.listening = False
        listener.join()
    latency_ms = (listener.received_s[_SETTLING_ROUNDS:] - sent_s) * 1e3
    if listener.newest is None or np.isnan(latency_ms).all():
        raise TestbedError("The worker published nothing. Run `testbed demo` to see why.")
    p50, p99 = np.nanpercentile(latency_ms, [50, 99]).tolist()
    return {
        "latency_ms": {"p50": p50, "p99": p99},
        "rounds_dropped": int(np.isnan(latency_ms).sum()),
        "rounds_failed": listener.failed,
        "stolen_percent": 100 * stolen,
        "worker_mb": {"at_a_tenth": memory_mb[0], "at_the_end": memory_mb[-1]},
    }, listener.newest


def _plain_round(rx_windows: list[RxWindow], round_: Round, antennas: int) -> Complex:
    """The same fit of each link in numpy on every subcarrier, and then `plain_tls`."""
    channels = [rx_window.plain_channels(round_.captures) for rx_window in rx_windows]
    h = np.zeros((antennas, antennas, channels[0].shape[2]), dtype=np.complex128)
    for rx_window, channel in zip(rx_windows, channels, strict=True):
        h[np.ix_(rx_window.listeners, np.array(rx_window.turn.senders))] = channel
    return plain_tls(h)


def _peer(lab: Lab, run_config: RunConfig, round_: Round, like: Calibration) -> Row:
    schedule = run_config.schedule
    latency = round(lab.simulation.latency_s * lab.sample_rate_hz)
    rx_windows = [
        RxWindow(schedule, turn, radio, latency, 0)
        for turn in schedule.turns
        for radio in schedule.listening_channels(turn)
    ]
    for rx_window in rx_windows:
        rx_window.acquire(round_.captures)
    plain = replace(like, coefficient=_plain_round(rx_windows, round_, len(run_config.antenna)))
    return {
        "time_ms": milliseconds(lambda: _plain_round(rx_windows, round_, len(run_config.antenna))),
        "phase_error_deg": mean_phase_error_deg(plain, true_coefficient(lab, plain)),
    }


def wideband_keys(antennas: int, smooth: str) -> dict[str, Any]:
    """The keys of a simulated lab on a 100 MHz NR carrier, with four antennas on each radio and no drift."""
    each = 4 if antennas >= 8 else 1
    sizes = [min(each, antennas - first) for first in range(0, antennas, each)]
    return {
        "radios": [{"name": f"ru{n + 1}", "driver": "sim", "antennas": size} for n, size in enumerate(sizes)],
        "carrier_hz": 3.5e9,
        "sample_rate_hz": 122.88e6,
        "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 272},
        "period_s": 2.5e-3,
        "smooth": smooth,
        "simulation": {"drift_deg": 0},
    }


def pipeline_row(antennas: int, period_s: float, count: int, smooth: str) -> Row:
    # The rounds repeat, so nothing may drift. The worker does the same work whether or not it does.
    lab = simulated_lab(**wideband_keys(antennas, smooth))
    rendered: list[Round] = []
    for run_config, round_ in captured_rounds(lab, _SETTLING_ROUNDS):  # noqa: B007
        rendered.append(as_sent(round_))
        if len(rendered) * (size := sum(array.nbytes for array in words_of(rendered[0]))) > _RENDERED_BYTES:
            break
    figures, newest = _over_the_bus(run_config, rendered, period_s, count)

    prepare(run_config)
    pipeline, rounds = Pipeline(run_config), repeated(run_config, rendered)
    for round_ in itertools.islice(rounds, _SETTLING_ROUNDS):
        pipeline.process(round_)
    stages = stage_ms(STAGES, lambda: pipeline.process(next(rounds)), 100)
    one_read_ms = float(np.median([read_ms(words_of(round_)) for round_ in rendered]))
    peer, median_ms = _peer(lab, run_config, rendered[0], newest), figures["latency_ms"]["p50"]
    return {
        "antennas": antennas,
        "period_ms": period_s * 1e3,
        "rounds": count,
        "round_mb": size / 2**20,
        **figures,
        "phase_error_deg": mean_phase_error_deg(newest, true_coefficient(lab, newest)),
        "plain_numpy": peer,
        "speedup": peer["time_ms"] / median_ms,
        "reads": median_ms / one_read_ms,
        "stages_ms": stages | {"bus and waking": max(median_ms - sum(stages.values()), 0)},
    }
