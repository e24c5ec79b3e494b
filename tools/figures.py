"""Measures the figures of `docs/figures.md`.

Usage: python tools/figures.py NAME, where NAME is demo, estimators, bound, smoothing, waveform, schemes, planner,
beams, coupling [TOUCHSTONE CARRIER], tenfold, recordings, drift FILE, or x310 FOLDER.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from testbed.calibrate.estimate import estimate
from testbed.calibrate.pipeline import Pipeline
from testbed.config.lab_file import read_lab, template
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.core.soundings import Soundings
from testbed.core.verification import CASES
from testbed.experiments import efficiency, planning
from testbed.experiments.accuracy import applied_sir_db, held_out_residual_db, two_group_errors_deg, waveform_error_deg
from testbed.experiments.bench.tracking import beacon_phase_rad, trace_errors_deg
from testbed.io.imports.shout import import_shout
from testbed.io.recording.writer import RecordingWriter
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds, direct_soundings
from testbed.tracking.tracker import own_figures_of

# A child inherits its parent's peak memory figure, so the command is started from a small intermediate process.
_MEASURING = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)


def _command(*arguments: object) -> tuple[dict[str, Any], float, float]:
    """Run a `testbed` command. Return its JSON, its wall time in seconds, and its largest process's peak MB."""
    started_s = time.perf_counter()
    line = [sys.executable, "-c", _MEASURING, sys.executable, "-m", "testbed", *map(str, arguments), "--json"]
    done = subprocess.run(line, capture_output=True)
    return json.loads(done.stdout), time.perf_counter() - started_s, int(done.stderr) / 1024


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for run in range(5):
            summary, seconds, _ = _command("demo", "--out", Path(folder, str(run)))
            print(f"{seconds:.1f} s, {summary['status']}, {summary['truth']['phase_error_deg']:.2f} degrees")


def estimators() -> None:
    for group_size, snr_db in ((8, 19), (8, 25), (16, 25)):
        errors = two_group_errors_deg(group_size, snr_db, draws=4000)
        print(f"{group_size} + {group_size}, {snr_db} dB:", ", ".join(f"{n} {e:.2f}" for n, e in errors.items()))


def bound() -> None:
    for scene in efficiency.SCENES:
        excess_db = efficiency.excess_over_bound_db(
            scene, ("ml", "em", "aml", "tls", "weighted-ls", "ls"), arrays=4 if scene == "planar" else 20
        )
        print(f"{scene}:", ", ".join(f"{name} {value:.2f} dB" for name, value in excess_db.items()), flush=True)


def smoothing() -> None:
    for smooth, snr_db, ripple_deg, corrupted in (
        ("none", 20, 0, 0),
        ("auto", 20, 0, 0),
        ("auto", -3, 0, 0),
        ("auto", 30, 3, 0),
        ("vieira", 30, 3, 0),
        ("none", 20, 0, 0.05),
        ("auto", 20, 0, 0.05),
    ):
        error_deg, squared_db, ratio = efficiency.smoothing(smooth, snr_db, ripple_deg, 100, corrupted)
        print(
            f"{smooth}, {snr_db} dB, ripple {ripple_deg}, {corrupted:.0%} corrupted: "
            f"{error_deg:.2f} degrees, {squared_db:.1f} dB, error over std {ratio:.2f}",
            flush=True,
        )


def waveform() -> None:
    for scheme in ("grouped", "round-robin"):
        for antennas in (16, 64):
            errors = (f"{snr_db} dB {waveform_error_deg(scheme, antennas, snr_db):.2g}" for snr_db in range(0, 61, 10))
            print(f"{scheme}, {antennas} antennas:", ", ".join(errors), flush=True)


def beams() -> None:
    for scheme in ("round-robin", "grouped"):
        sir_db = [applied_sir_db(seed, scheme) for seed in range(100)]
        print(f"{scheme}: the worst user's SIR: median {np.median(sir_db):.1f} dB, least {min(sir_db):.1f}")
    with tempfile.TemporaryDirectory() as folder:
        lab, out = Path(folder, "lab.yaml"), Path(folder, "out")
        _command("init", lab)
        _command("run", lab, "--out", out)
        result, _, _ = _command("verify", lab, out / "calibration.npz", "--trials", 20)
    for case in CASES:
        print(f"{case}:", ", ".join(f"{name} {value:.4g}" for name, value in result[case].items()))


def coupling(s_parameters: str = "", carrier: str = "") -> None:
    keys = yaml.safe_load(template("sim-coupled"))
    if s_parameters:
        keys["carrier_hz"] = carrier
        keys["simulation"]["s_parameters"] = str(Path(s_parameters).resolve())
    for scheme in ("round-robin", "user-assisted", "round-trip"):
        with tempfile.TemporaryDirectory() as folder:
            lab, out = Path(folder, "lab.yaml"), Path(folder, "out")
            lab.write_text(yaml.safe_dump(keys | {"scheme": scheme, "coupling": None}))
            run, seconds, _ = _command("run", lab, "--out", out)
            if "error" in run:
                sys.exit(run["error"])
            result, _, _ = _command("verify", lab, out / "calibration.npz", "--trials", 10)
        print(f"{scheme}: {seconds:.0f} s, {run['status']}, coupling {run.get('coupling_m')} m; {result['status']}")
        for case in ("diagonal", "calibrated", "ideal"):
            print(f"  {case}:", ", ".join(f"{name} {value:.4g}" for name, value in result.get(case, {}).items()))


def schemes() -> None:
    for name, (air_us, achieved_deg, predicted_deg) in planning.scheme_errors_deg(arrays=12):
        print(f"{name}: {air_us:.0f} us, {achieved_deg:.2f} degrees, predicted {predicted_deg:.2f}", flush=True)


def planner(layouts: str = "100") -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(partial(planning.grouping_errors_deg, rounds=4), range(int(layouts))))
    at_random = np.array([result["random"][0] for result in results])
    for name in results[0]:
        achieved, *predictions = np.transpose([result[name] for result in results])
        line = f"{name}: {achieved.mean():.3f} degrees, beats random in {np.sum(achieved < at_random)}"
        for source, predicted in zip(("positions", "check"), predictions, strict=True):
            off_db = 20 * np.log10(predicted / achieved)
            line += f"; from {source} {off_db.mean():+.2f} dB, within 1 dB in {np.sum(abs(off_db) <= 1)}"
        print(line)


def tenfold() -> None:
    for antennas, rounds in ((16, 100), (16, 1000), (52, 100)):
        with tempfile.TemporaryDirectory() as folder:
            lab, out, soundings = (Path(folder, name) for name in ("lab.yaml", "out", "s.npz"))
            keys = yaml.safe_load(template("sim"))
            radios = [{"name": f"ru{n}", "driver": "sim", "antennas": antennas // 4} for n in range(4)]
            lab.write_text(yaml.safe_dump(keys | {"radios": radios, "rounds": rounds}))
            one, _ = direct_soundings(read_lab(lab).lab, np.arange(64, dtype=np.float64) * 300e3)
            Soundings(np.repeat(one.h, rounds, axis=0).astype(np.complex64), one.frequency_hz).save(soundings)
            figures = {
                "run": _command("run", lab, "--out", out),
                "replay": _command("replay", out),
                "report": _command("report", out),
                "estimate": _command("estimate", soundings, "--out", Path(folder, "c.npz")),
            }
            disk_mb = sum(path.stat().st_size for path in out.rglob("*")) / 2**20
            print(f"{antennas} antennas, {rounds} rounds: {disk_mb:.0f} MB, soundings {soundings.stat().st_size >> 20}")
        for name, (result, seconds, peak_mb) in figures.items():
            print(f"  {name}: {result['status']}, {seconds:.1f} s, {peak_mb:.0f} MB", flush=True)


def recordings() -> None:
    """Long recordings are made by writing 50 simulated rounds again and again, with new numbers and times."""
    lab = simulated_lab(sample_rate_hz=3.84e6, ofdm={"subcarrier_spacing_hz": 30e3, "resource_blocks": 6})
    run_configs, played = zip(*captured_rounds(lab, 50), strict=True)
    pipeline, schedule, solved = Pipeline(run_configs[0]), run_configs[0].schedule, []
    for round_ in played:
        calibration = pipeline.finish(round_, one := pipeline.begin(round_))
        solved.append((round_, calibration, own_figures_of(one, schedule.antennas)))
    for rounds in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            writer = RecordingWriter(Path(folder), run_configs[0], "")
            for index, (round_, calibration, own) in zip(range(rounds), cycle(solved)):
                round_ = replace(round_, index=index, start_sample=index * schedule.period_samples)
                writer.append(round_, calibration and replace(calibration, time_s=index * schedule.period_s), own)
            started_s = time.perf_counter()
            writer.close()
            print(f"{rounds} rounds: SigMF metadata {time.perf_counter() - started_s:.1f} s")
            for call in ("history()", "history(slice(-100, None))", "soundings(-1)"):
                program = f"import testbed; testbed.load_recording({folder!r}).{call}"
                started_s = time.perf_counter()
                done = subprocess.run(
                    [sys.executable, "-c", _MEASURING, sys.executable, "-c", program + "; print(1)"],
                    capture_output=True,
                )
                assert done.stdout.strip() == b"1", f"{call} failed"
                print(
                    f"  {call}: {time.perf_counter() - started_s:.1f} s, {int(done.stderr) / 1024:.0f} MB", flush=True
                )


def drift(file: str) -> None:
    periods_ahead = (1, 2, 5, 10)
    errors_deg = trace_errors_deg(beacon_phase_rad(Path(file)), 0.01, periods_ahead)
    for periods, (linear_deg, tracker_deg) in zip(periods_ahead, errors_deg.T, strict=True):
        print(f"{10 * periods} ms ahead: linear predictor {linear_deg:.2f} degrees, tracker {tracker_deg:.2f}")


def x310(folder: str) -> None:
    soundings, _ = import_shout(Path(folder), None)
    calibration = estimate(soundings)
    print(f"all captures: {calibration.frequency_offset_hz:.4f} Hz, {calibration.status}")
    for estimator in LINK_ESTIMATORS:
        residual_db, rotation_hz = held_out_residual_db(soundings, estimator, fitted=[0, 1])
        print(f"{estimator}: {rotation_hz:.4f} Hz, held-out residual {residual_db:.1f} dB")


if __name__ == "__main__":
    figures: list[Callable[..., None]] = [
        demo,
        estimators,
        bound,
        smoothing,
        waveform,
        schemes,
        planner,
        beams,
        coupling,
        tenfold,
        recordings,
        drift,
        x310,
    ]
    chosen = [figure for figure in figures if [figure.__name__] == sys.argv[1:2]]
    if not chosen:
        sys.exit(__doc__)
    chosen[0](*sys.argv[2:])
