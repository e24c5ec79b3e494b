"""Kills a run's processes at random moments, and checks that every round which it had reported replays bit for bit.

Usage: python tools/kill_campaign.py [compact] [KILLS [FIRST_SEED]]

A round is reported when the controller hears of it from the recorder, which is when the progress bar moves. The run
here is the `testbed` command, with that count also written to a pipe.

With `compact`, the run has `--max-gb` and passing faults, and is killed once it is full. The newest rounds, and those
around the newest faults, must then be whole.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
import psutil

import testbed
from testbed.calibrate.pipeline import Pipeline
from testbed.commands.replay import replay_rounds
from testbed.core.round_fault import WORKER_RESTARTED
from testbed.io.recording.layout import is_recording
from testbed.io.recording.parts import AROUND_FAULT_ROUNDS
from testbed.io.recording.reader import RecordingReader

_LAB = """
carrier_hz: 3.5e9
sample_rate_hz: 7.68e6
ofdm: {subcarrier_spacing_hz: 30e3, resource_blocks: 11}
radios: [{name: a, driver: sim, antennas: 2}, {name: b, driver: sim, antennas: 2}, {name: c, driver: sim, antennas: 2}]
period_s: 2.5 ms
"""
# A dead receiver for 8 rounds in every 120. The cap holds about 600 rounds, so at least 7 faults and the newest 200.
_FAULT_EVERY, _FAULT_ROUNDS, _FULL_ROUNDS, _KEPT_FAULTS, _KEPT_NEWEST = 120, 8, 900, 7, 200
_CAPPED = "max_gb: 0.03\nsimulation:\n  faults:\n" + "".join(
    f"  - {{kind: dead-receiver, at: b.1, from_s: {0.01 + 0.3 * n:.3f}, until_s: {0.03 + 0.3 * n:.3f}}}\n"
    for n in range(1, 100)
)
_TELLING_RUN = """
import os
from testbed.cli.main import main
from testbed.views.progress import RoundProgress
RoundProgress.update = lambda self, tally: os.write(1, b"%d %d\\n" % (tally.seen, tally.used))
main()
"""
_ROLES = ("controller", "agent", "worker", "recorder")
_AFTER_RESTART = 10


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def is_pruning(out: Path) -> bool:
    """Whether the oldest part is half removed, or has had some of its rounds copied."""
    parts = sorted(out.glob("parts/*"))
    oldest = next(path for path in parts if not path.name.endswith("-faults"))
    try:
        first = json.loads((oldest / "rounds.jsonl").read_bytes().splitlines()[0])["round"]
        copied = (parts[max(parts.index(oldest) - 1, 0)] / "rounds.jsonl").read_bytes().splitlines()
        return oldest.with_name(f"{oldest.name}-faults") in parts or bool(
            parts.index(oldest) and json.loads(copied[-1])["round"] >= first
        )
    except (FileNotFoundError, IndexError, ValueError):
        return True


def _moment(
    rng: np.random.Generator, run: "subprocess.Popen[bytes]", recorder: psutil.Process, out: Path, is_compact: bool
) -> bytes:
    """Waits for it. One in ten comes while the run starts, and a third catch the recorder with a file half written.

    With a cap, two thirds are to catch it while it prunes.
    """
    assert run.stdout is not None
    if (kind := rng.random()) < 0.1 and not is_compact:
        time.sleep(rng.uniform(0, 2))
        return b""
    said = run.stdout.readline() + run.stdout.readline()
    while is_compact and int((line := run.stdout.readline()).split()[0]) < _FULL_ROUNDS:
        said = line
    time.sleep(rng.uniform(0, 0.5))
    deadline_s = time.monotonic() + (6 if is_compact else 2)
    while kind > (1 if is_compact else 2) / 3 and time.monotonic() < deadline_s:
        recorder.suspend()
        time.sleep(1e-3 * is_compact)
        if is_pruning(out) if is_compact else any(out.glob("results/.*.partial")):
            break
        recorder.resume()
        time.sleep(1e-3)
    return said


def _rounds_since_restart(out: Path, from_start: bool) -> int:
    return sum(bool(entry.verdict and (entry.generation or from_start)) for entry in RecordingReader(out).entries())


def killed_run(seed: int, folder: Path, is_compact: bool = False) -> tuple[set[str], int, int, str]:
    """Who was killed, how many rounds and calibrations the run had reported by its end, and its standard error."""
    rng, out = np.random.default_rng(seed), folder / "out"
    victims = set(rng.choice(_ROLES, rng.choice([1, 1, 2, 3, 4, 4]), replace=False).tolist())
    (folder / "lab.yaml").write_text(_LAB + _CAPPED * is_compact)
    line = [sys.executable, "-c", _TELLING_RUN, "run", str(folder / "lab.yaml"), "--rounds=0", f"--out={out}", "--json"]
    environment = os.environ | {"TMPDIR": str(folder)}
    with subprocess.Popen(line, bufsize=0, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as run:
        assert run.stdout is not None
        processes = {"controller": psutil.Process(run.pid)}
        while len(processes) < len(_ROLES) and run.poll() is None:
            children = processes["controller"].children()
            processes |= {
                role: one for one in children for role in _ROLES if f"testbed.runtime.{role}" in one.cmdline()
            }
            time.sleep(0.01)
        had_begun = bool(said := _moment(rng, run, processes["recorder"], out, is_compact))
        for role in victims:
            processes[role].kill()
        with suppress(psutil.NoSuchProcess):
            processes["recorder"].resume()
        if victims == {"worker"}:
            said += run.stdout.readline()
            # A worker that was killed before the first round leaves no mark.
            while _rounds_since_restart(out, from_start=not had_begun) < _AFTER_RESTART:
                said += run.stdout.readline()
                if run.poll() is not None:
                    sys.exit(f"Seed {seed}: the run did not outlive its worker.")
            run.send_signal(signal.SIGTERM)
        rest, errors = run.communicate(timeout=120)
    deadline_s = time.monotonic() + 60
    while any(map(_is_alive, processes.values())):
        if time.monotonic() > deadline_s:
            sys.exit(f"Seed {seed}: a process was left behind.")
        time.sleep(0.02)
    counts = [line.split() for line in (b"0 0\n" + said + rest).splitlines() if line[:1].isdigit()]
    return victims, int(counts[-1][0]), int(counts[-1][1]), errors.decode()


def replayed(out: Path, seen: int) -> tuple[int, list[str]]:
    """How many of the first `seen` rounds give the calibration that was stored, and what is said of the files."""
    if not seen and not (is_recording(out) and (out / "rounds.jsonl").exists()):
        return 0, ["killed before it recorded"]
    stored, same = RecordingReader(out), 0
    pipeline = Pipeline(stored.run_config)
    for entry, round_ in zip(stored.entries(), stored.rounds(), strict=True):
        again = None if round_.faults else pipeline.process(round_)
        if again is not None and round_.index < seen and (live := stored.result(entry)) is not None:
            same += again.coefficient.tobytes() == live.coefficient.tobytes() and again.status == live.status
    for path in out.glob("calibration.npz"):
        testbed.load_calibration(path)
    return same, [finding.code for finding in stored.findings()]


def kept_under_the_cap(out: Path, seen: int) -> tuple[int, int, list[str]]:
    """How many rounds had to be kept, how many of them are whole and replay, and what is said of the files."""
    stored = RecordingReader(out)
    starts = range(_FAULT_EVERY, seen, _FAULT_EVERY)[-_KEPT_FAULTS:]
    around = (range(start - AROUND_FAULT_ROUNDS, start + _FAULT_ROUNDS + AROUND_FAULT_ROUNDS) for start in starts)
    wanted = {index for index in chain(range(seen - _KEPT_NEWEST, seen), *around) if index < seen}
    # A killed worker costs the rounds that it had, and the index says so.
    whole = {
        entry.round
        for entry in stored.entries()
        if entry.faults == (str(WORKER_RESTARTED),) or (stored.result(entry) and not stored.round_of(entry).faults)
    }
    run_stats = replay_rounds(stored.run_config, stored.rounds()).run_stats
    replays = run_stats.used + run_stats.faults[WORKER_RESTARTED] == len(whole)
    notes = [finding.code for finding in stored.findings()] + ["killed while it pruned"] * is_pruning(out)
    return len(wanted), len(wanted & whole) * replays, notes


def main(is_compact: bool, kills: int = 100, first: int = 0) -> int:
    counts = Counter[str]()
    for seed in range(first, first + kills):
        with tempfile.TemporaryDirectory() as folder:
            victims, seen, used, errors = killed_run(seed, Path(folder), is_compact)
            if is_compact:
                used, same, notes = kept_under_the_cap(Path(folder, "out"), seen)
            else:
                same, notes = replayed(Path(folder, "out"), seen)
        counts.update({"rounds reported": used, "rounds lost": used - same, "tracebacks": errors.count("Traceback")})
        counts.update([*notes, "killed all" if len(victims) == len(_ROLES) else "killed some", *victims])
        counts["outlived the worker"] += victims == {"worker"}
        if same != used or "Traceback" in errors:
            print(f"Seed {seed}, {sorted(victims)}: {same} of {used} replay.\n{errors}", flush=True)
    print(", ".join(f"{name}: {count}" for name, count in sorted(counts.items())))
    return int(bool(counts["rounds lost"] or counts["tracebacks"]))


if __name__ == "__main__":
    sys.exit(main("compact" in sys.argv, *(int(one) for one in sys.argv[1:] if one != "compact")))
