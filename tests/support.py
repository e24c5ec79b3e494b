"""Shared by the tests. The synthetic soundings here owe nothing to the product's simulator."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import zmq

ROOT = Path(__file__).parents[1]
TESTBED = [sys.executable, "-m", "testbed"]

SMALL_LAB = """\
carrier_hz: 3.5e9
sample_rate_hz: 7.68e6
ofdm:
  subcarrier_spacing_hz: 30e3
  resource_blocks: 11
radios:
  - {name: a, driver: sim, antennas: 2}
  - {name: b, driver: sim, antennas: 2}
  - {name: c, driver: sim, antennas: 2}
period_s: 2.5e-3
rounds: 5
simulation:
  snr_db: 30
"""
NARROW = {"sample_rate_hz": 7.68e6, "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16}}


@dataclass
class Result:
    returncode: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


def python(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def command(*arguments, cwd=None, testbed=TESTBED):
    done = subprocess.run([*testbed, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)
    assert "Traceback" not in done.stderr, done.stderr
    return Result(done.returncode, done.stdout, done.stderr)


@contextmanager
def sockets():
    """Gives a maker of ZeroMQ sockets, and closes them all."""
    with zmq.Context() as context, ExitStack() as stack:
        context.setsockopt(zmq.LINGER, 0)
        yield lambda kind: stack.enter_context(context.socket(kind))


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def entries(folder):
    """The rounds recorded so far."""
    paths = [*folder.glob("rounds.jsonl"), *sorted(folder.glob("parts/*/rounds.jsonl"))]
    return [json.loads(line) for path in paths for line in path.read_text().split("\n")[:-1]]


@contextmanager
def started(*arguments, prefix=(), cwd=None):
    """A testbed command in the background, killed at the end if it is still running."""
    # The tests may themselves run under nohup.
    line = ["env", "--default-signal=HUP", *prefix, *TESTBED, *map(str, arguments)]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=cwd, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    stdout, stderr = process.communicate(timeout=120)
    assert "Traceback" not in stderr, stderr
    return Result(process.returncode, stdout, stderr)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def synthetic(antennas=8, subcarriers=32, rounds=1, snr_db=None, seed=0, still=False, link_gain=1.0):
    """h [round, rx, tx, subcarrier], redrawn every round unless `still`, and t / r over antenna 0's."""
    rng = np.random.default_rng(seed)
    shape = (2, antennas, subcarriers)
    transmit, receive = np.exp(0.1 * rng.standard_normal(shape) + 2j * np.pi * rng.random(shape))
    air = gaussian(rng, 1 if still else rounds, antennas, antennas, subcarriers) * np.ones((rounds, 1, 1, 1))
    air = (air + air.transpose(0, 2, 1, 3)) / np.sqrt(2) * np.asarray(link_gain)[..., None]
    h = receive[:, None] * air * transmit[None]
    if snr_db is not None:
        h = h + gaussian(rng, *h.shape) * 10 ** (-snr_db / 20)
    return h, transmit / receive * receive[0] / transmit[0]


def phase_error_deg(coefficient, truth):
    return np.abs(np.angle(coefficient / truth, deg=True))[1:].mean()


def codes(findings):
    return {finding.code: finding.antennas for finding in findings}


def record(folder, rounds, lab=None, compact=None, **keys):
    """Records a simulated lab in this process, with no bus. `compact` is what to keep, and max_gb. Returns the lab."""
    from testbed.calibrate.pipeline import Pipeline
    from testbed.io.recording.compact_writer import CompactWriter
    from testbed.io.recording.writer import RecordingWriter
    from testbed.simulation.labs import simulated_lab
    from testbed.simulation.simulate import captured_rounds
    from testbed.tracking.tracker import own_figures_of

    lab, writer = lab or simulated_lab(3, 2, **NARROW | {"period_s": 2.5e-3} | keys), None
    folder.mkdir(exist_ok=True)
    for run_config, round_ in captured_rounds(lab, rounds):
        if writer is None:
            writer = (
                CompactWriter(folder, run_config, "", *compact) if compact else RecordingWriter(folder, run_config, "")
            )
            pipeline = Pipeline(run_config)
        calibration = pipeline.finish(round_, estimate := pipeline.begin(round_))
        writer.append(round_, calibration, own_figures_of(estimate, run_config.schedule.antennas))
    writer.close()
    return lab
