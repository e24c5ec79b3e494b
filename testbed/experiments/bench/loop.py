"""The whole loop: from a round's last sample at the agent to a user's corrected samples at the driver.

The controller, agent, worker and recorder are those of a live array. Only the radios are not: they play captures that
were rendered in advance, and take a burst of one slot in every period.
"""

import json
import tempfile
from collections import deque
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace as replace_fields

from testbed.bus.messages import HOPS
from testbed.config.lab import Lab
from testbed.config.lab_file import LabFile, parse_lab
from testbed.core.arrays import Real
from testbed.core.errors import TestbedError
from testbed.core.schedule import SYMBOLS_PER_SLOT, Schedule, Span
from testbed.core.user_results import Burst
from testbed.experiments.bench import Row
from testbed.experiments.bench.pipeline import wideband_keys
from testbed.phy.ofdm import modulate
from testbed.plan.planner import plan
from testbed.runtime.agent_manager import Refusal
from testbed.runtime.array_session import ArraySession
from testbed.runtime.orders import open_order, program_of
from testbed.runtime.radio_group import RadioGroup
from testbed.runtime.slots import SlotResult

SLOT_S = 5e-4
_SETTLING_ROUNDS = 40
# Each burst ends this share of a period after a round begins.
_BURST_END = 0.8
_DRIVER = "_playback"
# The captures repeat after this many rounds. In that time an oscillator's offset gains up to this many cycles, which
# is 6 Hz at a period of 5 ms.
_RENDERED_ROUNDS, _MOST_CYCLES = 64, 2
# The RMS of an oscillator's drift, and its number of harmonics.
_DRIFT_RAD, _HARMONICS = np.radians(5), 6


class _Oscillators:
    """Each radio's phase p(t): a frequency offset and a drift. Both repeat after `repeat_s`, so the rounds can too."""

    def __init__(self, radios: int, repeat_s: float) -> None:
        rng, self._harmonics = np.random.default_rng(0), np.arange(1, _HARMONICS + 1)
        self._rate_rad_s = 2 * np.pi / repeat_s
        self._cycles = np.round(np.linspace(-1, 1, radios) * _MOST_CYCLES)
        self._amplitude_rad = _DRIFT_RAD * np.sqrt(2 / np.sum(self._harmonics**-2.0)) / self._harmonics
        self._start_rad = rng.uniform(0, 2 * np.pi, (radios, _HARMONICS))

    def phase_rad(self, radio: int, span: Span, rate_hz: float) -> Real:
        """[sample]. A span is so short that the phase is linear in it."""
        angle = self._rate_rad_s * np.array([span.start, span.stop]) / rate_hz
        drift_rad = np.sin(np.outer(angle, self._harmonics) + self._start_rad[radio]) @ self._amplitude_rad
        first_rad, stop_rad = self._cycles[radio] * angle + drift_rad
        return np.linspace(first_rad, stop_rad, span.count, endpoint=False)


def _render(lab: Lab, schedule: Schedule, folder: Path) -> None:
    """Write each radio's captures. What it sends is multiplied by exp(j p), and what it hears by exp(-j p)."""
    (program, pilots), rate_hz = program_of(schedule), schedule.numerology.sample_rate_hz
    count = _RENDERED_ROUNDS
    oscillators = _Oscillators(len(lab.radios), count * schedule.period_s)
    own_waveforms = tuple(replace_fields(one, waveform=n) for n, one in enumerate(program.bursts))
    files = [
        np.lib.format.open_memmap(folder / f"{radio.name}.npy", "w+", "c8", (count, len(radio.antennas), span.count))
        for radio, span in zip(lab.radios, schedule.captures, strict=True)
    ]
    with RadioGroup(open_order(lab, schedule)) as radio_group:
        radio_group.start(None)
        for index in range(count):
            start = index * schedule.period_samples
            waveforms = []
            for burst in program.bursts:
                span = Span(start + burst.start_sample, len(pilot := pilots[burst.waveform]))
                waveforms.append((pilot * np.exp(1j * oscillators.phase_rad(burst.radio, span, rate_hz))).astype("c8"))
            radio_group.queue(replace_fields(program, bursts=own_waveforms), tuple(waveforms), start, index)
            for radio, (file, heard) in enumerate(zip(files, radio_group.collect(), strict=True)):
                span = schedule.captures[radio].moved(start)
                file[index] = heard * np.exp(-1j * oscillators.phase_rad(radio, span, rate_hz))


def _playing(keys: dict[str, Any], folder: Path) -> LabFile:
    """Render the captures of the simulated lab with these keys, and return the lab of the radios that play them."""
    lab_file = parse_lab(json.dumps(keys), folder / "lab.yaml")
    schedule = plan(lab := lab_file.lab)
    _render(lab, schedule, folder)
    played = {
        "radios": tuple(
            radio.model_copy(update={"driver": _DRIVER, "args": f"playback-{radio.name}"}) for radio in lab.radios
        ),
        "simulation": type(lab.simulation).model_validate({}),
        "driver_options": {_DRIVER: {"folder": str(folder), "period_samples": schedule.period_samples}},
    }
    return replace(lab_file, lab=lab.model_copy(update=played))


def _send_bursts(session: ArraySession, count: int) -> tuple[list[SlotResult], list[Burst]]:
    """Send one slot of OFDM from all antennas, in each of `count` periods."""
    controller, numerology, rng = session.controller, session.numerology, np.random.default_rng(0)
    timeline, period = controller.scheduler.timeline, controller.job.schedule.period_samples
    symbols = modulate(1j ** rng.integers(4, size=(SYMBOLS_PER_SLOT, numerology.subcarriers)), numerology)
    iq, weights = session.checked_signal(0.05 * symbols / symbols.std(), np.ones(len(session.antenna)))
    # Recording the bursts would take 100 MB/s for each antenna.
    session.transceiver.writer = None
    prepared = session.prepare(iq, weights, None, calibrate=True)
    ahead = round(3 * controller.job.lab.lead_s * (rate_hz := numerology.sample_rate_hz))
    first = timeline.grid_round_from(controller.now() + ahead) + timeline.round_span.start - prepared.request.busy.stop
    first += round(_BURST_END * period)
    results, bursts, queued = list[SlotResult](), list[Burst](), deque[Future[Burst]]()
    for index in range(count):
        if len(queued) > ahead // period:
            bursts.append(queued.popleft().result())
        with suppress(Refusal):  # The host has fallen so far behind that it is too late to queue this one.
            queued.append(future := session.transceiver.send(prepared, (first + index * period) / rate_hz))
            results.append(future.slot.result)
    return results, bursts + [future.result() for future in queued]


def _rounds_so_far(session: ArraySession) -> Real:
    """How many periods have passed, how many of them gave no calibration, and how many calibrations are on disk."""
    run, scheduler = session.controller.run, session.controller.scheduler

    def counts() -> Real:
        periods = run.settled + scheduler.frames_skipped
        return np.array([periods, periods - run.calibrations, run.progress.run_stats.used], dtype=float)

    return session.controller.ask(counts)


def loop_row(antennas: int, period_s: float, count: int, smooth: str, dead_antenna: bool) -> Row:
    keys = wideband_keys(antennas, smooth)
    keys |= {"period_s": period_s, "frame": "S".ljust(round(period_s / SLOT_S), "D"), "tx_gain_db": 0, "rx_gain_db": 0}
    # A burst is then due while the round before it is on the air. So the round before that has a period to reach it.
    keys["handover_s"] = _BURST_END * period_s - SLOT_S
    # On so wide a band, the default ripple has more detail than `smooth: auto` follows, and it would give up.
    keys["simulation"]["ripple_deg"] = 0
    if dead_antenna:
        last = keys["radios"][-1]
        keys["simulation"]["faults"] = [{"kind": "dead-transmitter", "at": f"{last['name']}.{last['antennas'] - 1}"}]
    with tempfile.TemporaryDirectory(prefix="testbed-") as folder:
        lab_file = _playing(keys, Path(folder))
        with closing(ArraySession(lab_file, Path(folder) / "run", lambda news: None)) as session:
            controller = session.controller
            controller.wait_until(controller.now() + _SETTLING_ROUNDS * controller.job.schedule.period_samples)
            before = _rounds_so_far(session)
            results, bursts = _send_bursts(session, count)
            periods, skipped, recorded = _rounds_so_far(session) - before
            calibration = session.calibration()
    timed = [one.phases.hops_s for one in results if not (one.withheld or one.faults) and one.phases]
    timed = [hops_s for hops_s in timed if hops_s]
    if not timed:
        raise TestbedError("This host sent no burst in time with a round's phases. Give a longer --period-ms.")
    stamps_ms = 1e3 * np.array(timed)
    p50, p99 = np.percentile(stamps_ms[:, -1] - stamps_ms[:, 0], [50, 99]).tolist()
    age_s = np.array([one.age_s for one in bursts if one.age_s is not None])
    return {
        "antennas": antennas,
        "period_ms": period_s * 1e3,
        "bursts": count,
        "latency_ms": {"p50": p50, "p99": p99},
        "hops_ms": dict(zip(HOPS, np.median(np.diff(stamps_ms), axis=0).tolist(), strict=True)),
        "rounds_skipped_percent": 100 * skipped / max(periods, 1),
        "rounds_not_recorded_percent": 100 * max(1 - recorded / max(periods - skipped, 1), 0),
        "bursts_with_an_older_round": int(np.count_nonzero(age_s > 2 * period_s)),
        "bursts_late": sum(bool(one.faults) for one in results) + count - len(results),
        "bursts_withheld": sum(not one.sent for one in bursts),
        "calibration": calibration.status,
        "std_deg": float(np.degrees(np.nanmean(calibration.std / np.abs(calibration.coefficient)))),
        "findings": sorted({one.code for one in calibration.findings}),
    }
