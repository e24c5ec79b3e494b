"""Runs four virtual two-channel radios through a vendor's library, and follows each process's memory.

Usage: make soak
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import yaml

import testbed
from virtual_soapy.server import VirtualLab

_ROUNDS, _EARLY_ROUND, _RATE_HZ = 1000, 100, 7.68e6


def _lab(driver: str) -> str:
    radio = {"driver": driver, "antennas": 2, "master_clock_hz": 30.72e6, "tx_gain_db": 60, "rx_gain_db": 30}
    args = "type=soapy," * (driver == "uhd") + "driver=virtual,serial="
    ofdm = {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16}
    radios = [radio | {"name": f"r{serial}", "args": f"{args}{serial}"} for serial in range(4)]
    return yaml.safe_dump({"carrier_hz": 2.45e9, "sample_rate_hz": _RATE_HZ, "ofdm": ofdm, "radios": radios})


def _memory_mb(controller: psutil.Process) -> dict[str, float]:
    named = {child.cmdline()[3].rpartition(".")[2]: child for child in controller.children()}
    return {name: process.memory_info().rss / 2**20 for name, process in {"controller": controller, **named}.items()}


def soak(driver: str, folder: Path) -> None:
    os.environ["VIRTUAL_SOAPY_SOCKET"] = str(folder / "socket")
    (folder / "lab.yaml").write_text(_lab(driver))
    out = folder / "out"
    line = [sys.executable, "-m", "testbed", "run", str(folder / "lab.yaml"), "--rounds=0", f"--out={out}", "--json"]
    with (
        VirtualLab(folder / "socket", ["b210"] * 4, _RATE_HZ) as virtual,
        subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run,
    ):
        memory = []
        for rounds in (_EARLY_ROUND, _ROUNDS):
            while len(list(out.glob("results/*.npz"))) < rounds and run.poll() is None:
                time.sleep(0.5)
            memory.append(_memory_mb(psutil.Process(run.pid)))
        run.terminate()
        summary = json.loads(run.communicate()[0])
    errors_deg = []
    for calibration in map(testbed.load_calibration, out.glob("results/*.npz")):
        truth = virtual.truth(calibration.frequency_hz, calibration.time_s or 0.0)
        errors_deg.append(np.abs(np.angle(calibration.coefficient * truth[0] / truth, deg=True))[1:].mean())
    counts = ", ".join(
        f"{key} {summary[key]}" for key in ("rounds", "rounds_discarded", "rounds_skipped", "frames_skipped")
    )
    print(f"{driver}: {counts}; error mean {np.mean(errors_deg):.2f}, worst round {np.max(errors_deg):.2f} degrees")
    print("  MB:", ", ".join(f"{name} {memory[0][name]:.1f} to {memory[1][name]:.1f}" for name in sorted(memory[0])))
    print("  rules broken:", dict(virtual.room.violations) or "none")


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit(__doc__)
    for name in ("uhd", "soapy"):
        with tempfile.TemporaryDirectory() as temporary:
            soak(name, Path(temporary))
