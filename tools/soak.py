"""Long runs on virtual radios through the vendors' libraries: the templates' accuracy, and each process's memory.

Usage: make soak; or python tools/soak.py sim, for 100,000 rounds of 16 simulated antennas, which takes 10 GB of disk.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import yaml
from numpy.typing import NDArray

import testbed
from testbed.config.lab_file import template
from virtual_soapy.server import VirtualLab
from virtual_soapy.templates import with_virtual_args

_ROUNDS, _EARLY_ROUND, _RATE_HZ = 1000, 100, 7.68e6
_TEMPLATE_ROUNDS, _TEMPLATE_WORLD = 500, {"snr_db": 35, "seed": 2026}


def _lab(driver: str) -> str:
    radio = {"driver": driver, "antennas": 2, "master_clock_hz": 30.72e6, "tx_gain_db": 60, "rx_gain_db": 30}
    radio |= {"burst_padding_samples": 128, "burst_lead_in_samples": 32}
    args = "type=soapy," * (driver == "uhd") + "driver=virtual,serial="
    ofdm = {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16}
    radios = [radio | {"name": f"r{serial}", "args": f"{args}{serial}"} for serial in range(4)]
    return yaml.safe_dump({"carrier_hz": 2.45e9, "sample_rate_hz": _RATE_HZ, "ofdm": ofdm, "radios": radios})


def follow(lab: Path, out: Path, counts: tuple[int, int]) -> tuple[dict[str, Any], str]:
    """Runs a lab. Returns its JSON, and each process's resident memory after each of the two counts of rounds."""
    line = [sys.executable, "-m", "testbed", "run", str(lab), "--rounds=0", f"--out={out}", "--json"]
    memory = []
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        controller = psutil.Process(run.pid)
        for rounds in counts:
            while len(list(out.glob("results/*.npz"))) < rounds and run.poll() is None:
                time.sleep(rounds / 5000)
            if run.poll() is not None:
                sys.exit(f"The run ended early: {run.communicate()[0].decode()}")
            named = {child.cmdline()[4].rpartition(".")[2]: child for child in controller.children()}
            memory.append(
                {name: one.memory_info().rss / 2**20 for name, one in {"controller": controller, **named}.items()}
            )
        run.terminate()
        summary = json.loads(run.communicate()[0])
    return summary, ", ".join(f"{name} {memory[0][name]:.1f} to {memory[1][name]:.1f}" for name in sorted(memory[0]))


def simulated(folder: Path) -> None:
    radios = [{"name": f"r{n}", "driver": "sim", "antennas": 4} for n in range(4)]
    ofdm = {"fft_size": 128, "subcarriers": 96, "prefix_samples": 16}
    lab = {"carrier_hz": 2.45e9, "sample_rate_hz": _RATE_HZ, "ofdm": ofdm, "radios": radios, "period_s": 2.5e-3}
    (folder / "lab.yaml").write_text(yaml.safe_dump(lab))
    summary, memory = follow(folder / "lab.yaml", folder / "out", (10_000, 100_000))
    print(f"{summary['rounds']} rounds, {summary['status']}, {summary['findings']}\n  MB: {memory}")


def _errors_deg(virtual: VirtualLab, out: Path) -> NDArray[np.float64]:
    """[round, antenna], the mean over the subcarriers, for all antennas but the reference."""
    errors_deg = []
    for calibration in map(testbed.load_calibration, out.glob("results/*.npz")):
        truth = virtual.truth(calibration.frequency_hz, calibration.time_s or 0.0)[: len(calibration.antenna)]
        errors_deg.append(np.abs(np.angle(calibration.coefficient * truth[0] / truth, deg=True))[1:].mean(axis=1))
    return np.array(errors_deg)


def try_template(name: str, family: str, folder: Path) -> None:
    """With only its args filled in, through check, run and verify."""

    def command(*arguments: str) -> dict[str, Any]:
        line = [sys.executable, "-m", "testbed", *arguments, "--json"]
        return json.loads(subprocess.run(line, cwd=folder, capture_output=True).stdout)

    os.environ["VIRTUAL_SOAPY_SOCKET"] = str(folder / "socket")
    text, radios = with_virtual_args(template(name))
    (folder / "lab.yaml").write_text(text)
    with VirtualLab(folder / "socket", [family] * radios, _RATE_HZ, simulation=_TEMPLATE_WORLD) as virtual:
        check = command("check", "lab.yaml")
        run = command("run", "lab.yaml", f"--rounds={_TEMPLATE_ROUNDS}", "--out=out")
        errors_deg = _errors_deg(virtual, folder / "out")
        verify = command("verify", "lab.yaml", "out/calibration.npz")
    share = verify["calibrated"]["spectral_efficiency_bps_hz"] / verify["ideal"]["spectral_efficiency_bps_hz"]
    print(f"{name} on {family}: check {check['status']}, run {run['status']}, verify {verify['status']} at {share:.0%}")
    print(f"  median link {np.nanmedian(np.array(check['snr_db'], dtype=float)):.0f} dB; {check['timing'][0]}")
    print(f"  {run['rounds_discarded']} of {_TEMPLATE_ROUNDS} rounds discarded, {run['rounds_skipped']} skipped")
    print(f"  error mean {errors_deg.mean():.2f}, worst antenna of any round {errors_deg.max():.2f} degrees")
    print("  rules broken:", dict(virtual.room.violations) or "none")


def soak(driver: str, folder: Path) -> None:
    os.environ["VIRTUAL_SOAPY_SOCKET"] = str(folder / "socket")
    (folder / "lab.yaml").write_text(_lab(driver))
    out = folder / "out"
    with VirtualLab(folder / "socket", ["b210"] * 4, _RATE_HZ) as virtual:
        summary, memory = follow(folder / "lab.yaml", out, (_EARLY_ROUND, _ROUNDS))
    errors_deg = _errors_deg(virtual, out).mean(axis=1)
    counts = ", ".join(
        f"{key} {summary[key]}" for key in ("rounds", "rounds_discarded", "rounds_skipped", "frames_skipped")
    )
    print(f"{driver}: {counts}; error mean {np.mean(errors_deg):.2f}, worst round {np.max(errors_deg):.2f} degrees")
    print("  MB:", memory)
    print("  rules broken:", dict(virtual.room.violations) or "none")


if __name__ == "__main__":
    if sys.argv[1:] == ["sim"]:
        with tempfile.TemporaryDirectory() as temporary:
            simulated(Path(temporary))
    elif [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit(__doc__)
    else:
        for name, family in (("b210", "b210"), ("x310", "x310"), ("soapy", "x310")):
            with tempfile.TemporaryDirectory() as temporary:
                try_template(name, family, Path(temporary))
        for name in ("uhd", "soapy"):
            with tempfile.TemporaryDirectory() as temporary:
                soak(name, Path(temporary))
