"""A long simulated run under `--max-gb`, with faults that come and go, for `docs/figures.md`.

Usage: python tools/overnight.py [ROUNDS [MAX_GB]]
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
import yaml

import testbed

_PERIOD_S, _FIRST_ROUND_S, _FAULTS, _FAULT_ROUNDS = 2.5e-3, 0.01, 20, 200
_KINDS = ("dead-receiver", "unlocked-reference", "dead-transmitter", "interference")


def _lab(first_rounds: list[int]) -> dict[str, Any]:
    faults = []
    for n, first in enumerate(first_rounds):
        kind, from_s = _KINDS[n % len(_KINDS)], _FIRST_ROUND_S + first * _PERIOD_S
        at = "c" if kind == "unlocked-reference" else "b.1"
        faults.append({"kind": kind, "at": at, "from_s": from_s, "until_s": from_s + _FAULT_ROUNDS * _PERIOD_S})
    return {
        "carrier_hz": 3.5e9,
        "sample_rate_hz": 3.84e6,
        "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 8},
        "radios": [{"name": name, "driver": "sim", "antennas": 2} for name in "abcd"],
        "period_s": _PERIOD_S,
        "simulation": {"seed": 2027, "snr_db": 30, "faults": faults},
    }


def _usage(folder: Path) -> tuple[int, int]:
    """The bytes that the folder takes on the disk, and its count of files."""
    size_bytes = files = 0
    for parent, _, names in os.walk(folder):
        for name in (".", *names):
            with suppress(FileNotFoundError):
                size_bytes += Path(parent, name).stat().st_blocks * 512
        files += len(names)
    return size_bytes, files


def _memory_mb(controller: psutil.Process) -> dict[str, int]:
    named = {child.cmdline()[4].rpartition(".")[2]: child for child in controller.children()}
    return {
        name: round(one.memory_info().rss / 2**20) for name, one in sorted({"controller": controller, **named}.items())
    }


def overnight(folder: Path, rounds: int, max_gb: float) -> None:
    first_rounds = [rounds * (2 * n + 1) // (2 * _FAULTS) for n in range(_FAULTS)]
    (folder / "lab.yaml").write_text(yaml.safe_dump(_lab(first_rounds)))
    out, address, testbed_ = folder / "out", f"ipc://{folder}/live", [sys.executable, "-m", "testbed"]
    line = f"run lab.yaml --rounds {rounds} --max-gb {max_gb} --out out --log events.log --publish {address} --json"
    published_s, memory, most, measured_s = list[float](), list[dict[str, int]](), (0, 0), 0.0
    with (
        testbed.Subscriber(address) as subscriber,
        subprocess.Popen(
            [*testbed_, *line.split()], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as run,
    ):
        while run.poll() is None:
            time.sleep(0.02)
            if (newest := subscriber.latest()) is None:
                continue
            index = ((newest.time_s or 0.0) - _FIRST_ROUND_S) / _PERIOD_S
            published_s += [time.time()] * (sum(index >= first for first in first_rounds) - len(published_s))
            if len(memory) < 2 and index > (0.2, 0.99)[len(memory)] * rounds:
                memory.append(_memory_mb(psutil.Process(run.pid)))
            if time.monotonic() > measured_s + 0.5:
                measured_s, now = time.monotonic(), _usage(out)
                most = max(most[0], now[0]), max(most[1], now[1])
        summary = json.loads(run.communicate()[0])
    size_bytes, files = map(max, most, _usage(out))
    print(f"{summary['rounds']} rounds, {summary['status']}; at most {size_bytes / 1e9:.4f} GB and {files} files")
    print(f"MB after a fifth of the rounds: {memory[0]}; at the end: {memory[-1]}")
    began = re.findall(r"(?m)^(\S+ \S+) \w+ Round (\d+): (\S+) began", (folder / "events.log").read_text())
    delays_s = []
    for n, (first, at_s) in enumerate(zip(first_rounds, published_s, strict=True)):
        own = (
            one
            for one, index, code in began
            if code == _KINDS[n % len(_KINDS)] and 0 <= int(index) - first < _FAULT_ROUNDS
        )
        delays_s += [datetime.fromisoformat(moment).timestamp() - at_s for moment in list(own)[:1]]
    print(f"The log named {len(delays_s)} of {_FAULTS} faults, at most {max(delays_s):.2f} s after their first round")
    kept = set(testbed.load_recording(out).rounds)
    with_iq = sum(kept.issuperset(range(first - 16, first + 16)) for first in first_rounds)
    replayed = json.loads(subprocess.run([*testbed_, "replay", str(out), "--json"], capture_output=True).stdout)
    counts = {key: replayed[key] for key in ("rounds", "rounds_discarded", "rounds_pruned")}
    print(f"{len(kept)} rounds are kept, with the start of {with_iq} faults. The replay gives {counts}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        overnight(Path(temporary), int((sys.argv[1:] or ["100000"])[0]), float((sys.argv[2:] or ["0.5"])[0]))
