"""Benchmark of how the time and memory for one round grow with the number of links."""

import itertools
import math
import tracemalloc
from collections.abc import Iterator

from testbed.calibrate.pipeline import Pipeline
from testbed.experiments.bench import Row
from testbed.experiments.bench.pipeline import STAGES, as_sent, repeated, words_of
from testbed.experiments.bench.timing import read_ms, stage_ms
from testbed.runtime.realtime import prepare
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient


def _row(antennas: int) -> Row:
    side = math.isqrt(antennas)
    lab = simulated_lab(
        side,
        side,
        sample_rate_hz=7.68e6,
        ofdm={"fft_size": 256, "subcarriers": 192, "prefix_samples": 32},
        scheme="neighbours",
        period_s=20e-3,
        simulation={"channel": "planar", "drift_deg": 0},
    )
    run_configs, rendered = zip(*captured_rounds(lab, 2), strict=True)
    packed = list(map(as_sent, rendered))
    prepare(run_configs[0])
    tracemalloc.start()
    pipeline, rounds = Pipeline(run_configs[0]), repeated(run_configs[0], packed)
    *_, calibration = map(pipeline.process, itertools.islice(rounds, 2))
    peak_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    stages = stage_ms(STAGES, lambda: pipeline.process(next(rounds)), 9)
    time_ms, links = sum(stages.values()), int(run_configs[0].schedule.two_way().sum()) // 2
    return {
        "antennas": antennas,
        "links": links,
        "time_ms": time_ms,
        "us_per_link": time_ms * 1e3 / links,
        "peak_mb": peak_mb,
        "kb_per_link": peak_mb * 1024 / links,
        "reads": time_ms / read_ms(words_of(next(rounds))),
        "phase_error_deg": calibration and mean_phase_error_deg(calibration, true_coefficient(lab, calibration)),
        "stages_ms": stages,
    }


def scale_rows(most_antennas: int) -> Iterator[Row]:
    return (_row(antennas) for antennas in (64, 256, 1024) if antennas <= most_antennas)
