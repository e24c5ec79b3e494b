"""Measures this checkout's speed as ratios to an earlier commit's, in interleaved runs, for `docs/figures.md`.

Usage: python tools/speed.py COMMIT [NAME ...], where NAME is pipeline, loop, first or simulator; by default all.
Each line gives every run of one case, and the median of its five ratios to the first case, and to the second.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

_HERE, _PAIRS = Path(__file__).parent.parent, 5
# The modules have moved since the first release.
_IMPORTS = """
import time
try:
    from testbed.calibrate.pipeline import Pipeline
    from testbed.runtime.realtime import prepare
    from testbed.simulation.labs import simulated_lab
    from testbed.simulation.simulate import captured_rounds
except ImportError:
    from testbed.live.steady import prepare
    from testbed.pipeline import Pipeline
    from testbed.studies.labs import simulated_lab
    from testbed.studies.simulate import captured_rounds
"""
# A round with the same array and new paths has to find all its pilots again.
_SEARCH = """
wide = dict(sample_rate_hz=122.88e6, ofdm=dict(subcarrier_spacing_hz=30e3, resource_blocks=272), period_s=2.5e-3)
for seed in range({seeds}):
    *_, (run_config, round_) = captured_rounds(simulated_lab(**wide, simulation=dict(seed=seed)), 1 + seed)
    if seed == 0:
        prepare(run_config)
        pipeline = Pipeline(run_config)
    started_s = time.perf_counter()
    pipeline.process(round_)
print(1e3 * (time.perf_counter() - started_s))
"""
_SIMULATOR = """
times_s = [time.perf_counter() for _ in captured_rounds(simulated_lab(), 101)]
print(10 * (times_s[-1] - times_s[0]))
"""


def _output(tree: Path, *arguments: str) -> str:
    environment = os.environ | {"PYTHONPATH": f"{tree}:{tree / 'drivers'}", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=tree, env=environment, capture_output=True, text=True
    ).stdout


def _milliseconds(tree: Path, work: str) -> float:
    """`work` is a script that prints a time, or the arguments of `testbed bench`. NaN if it gave no result."""
    if "print" in work:
        return float(_output(tree, "-c", _IMPORTS + work) or "nan")
    figures = json.loads(_output(tree, "-m", "testbed", "bench", *work.split(), "--json"))
    return float(figures.get("latency_ms", {}).get("p50", "nan"))


def _compare(title: str, cases: dict[str, tuple[Path, str]]) -> None:
    runs = [[_milliseconds(*case) for case in cases.values()] for _ in range(_PAIRS)]
    print(title)
    for column, name in enumerate(cases):
        times = " ".join(f"{run[column]:7.2f}" for run in runs)
        ratios = (f"{median(run[column] / run[base] for run in runs):.2f}" for base in range(min(column, 2)))
        print(f"  {name:24} {times} ms ", *ratios, flush=True)


def main(commit: str, *names: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder)
        archive = subprocess.run(["git", "archive", commit], cwd=_HERE, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x"], cwd=old, input=archive, check=True)
        small, large = "pipeline --rounds 1000", "pipeline --antennas 64 --period-ms 10 --rounds 200"
        loop = "loop --period-ms 20 --rounds 150"
        both = {
            "pipeline": {"Pipeline, 16 antennas": small, "Pipeline, 64 antennas": large},
            "first": {"First round": _SEARCH.format(seeds=1), "Pilots again": _SEARCH.format(seeds=2)},
            "simulator": {"Simulator, one round": _SIMULATOR},
        }
        for name in names or (*both, "loop"):
            for title, work in both.get(name, {}).items():
                _compare(title, {commit: (old, work), "now": (_HERE, work)})
            if name == "loop":
                options = ("", "--dead-antenna", "--smooth auto", "--period-ms 5")
                cases = {one or "every 20 ms": (_HERE, f"{loop} {one}") for one in options}
                _compare("Loop, 16 antennas", {f"{commit}'s pipeline": (old, small), **cases})


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
