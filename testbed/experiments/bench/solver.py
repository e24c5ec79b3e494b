"""Benchmark of `testbed.estimate` from a cold start, against total least squares (TLS) in plain numpy."""

import time
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np

from testbed.calibrate.estimate import estimate
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, decibels, power
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.soundings import Soundings
from testbed.estimators.weights import Weighted
from testbed.experiments.bench import Row
from testbed.experiments.bench.timing import Stage, milliseconds, read_ms, stage_ms
from testbed.experiments.efficiency import bound_of
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import direct_soundings

_PASSES, _REPEATS, _REPEAT_FOR_MS = 5, 7, 200
# After a call, BLAS's idle threads spin on the other cores for about this long, and would slow the next timing.
_BLAS_SPINS_S = 0.2
_STAGES: list[Stage] = [
    ("find links", Links, "from_soundings"),
    ("pack", LinkSums, "from_links"),
    ("start", import_module("testbed.estimators.ml"), "averaged_argos"),
    ("solve and error bars", Weighted, "descend"),
    ("misfit", Weighted, "misfit"),
]


def plain_tls(h: Complex) -> Complex:
    """Return the TLS estimate of f [antenna, subcarrier] from h [rx, tx, subcarrier], which is NaN if unmeasured."""
    y = h.transpose(2, 0, 1).copy()
    y[np.isnan(y)] = y[:, range(len(h)), range(len(h))] = 0
    normal = np.conj(-y)
    normal *= y.swapaxes(1, 2)
    normal[:, range(len(h)), range(len(h))] = np.einsum("kij,kij->ki", y.view(np.float64), y.view(np.float64))
    f = np.linalg.eigh(normal).eigenvectors[:, :, 0].T
    return f / f[0]


def _rows(name: str, lab: Lab, subcarriers: int) -> Iterator[Row]:
    soundings, truth = direct_soundings(lab, (np.arange(subcarriers) - subcarriers / 2) * 100e6 / subcarriers)
    h, frequency_hz, bound = soundings.h, soundings.frequency_hz, bound_of(lab, soundings, truth)
    matrices = np.nan_to_num(h[0]).transpose(2, 0, 1)
    matrices = matrices + matrices.conj().swapaxes(1, 2)
    works: dict[str, Callable[[], object]] = {
        "numpy eigh alone": lambda: np.linalg.eigh(matrices),
        "numpy eigh TLS": lambda: plain_tls(h[0]),
        "ml": lambda: estimate(soundings).coefficient,
        "ml, with Soundings()": lambda: estimate(Soundings(h, frequency_hz, noise_var=soundings.noise_var)).coefficient,
        "ml, noise not stated": lambda: estimate(Soundings(h, frequency_hz)).coefficient,
        "averaged-argos": lambda: estimate(soundings, "averaged-argos").coefficient,
        "aml": lambda: estimate(soundings, "aml").coefficient,
        "tls": lambda: estimate(soundings, "tls").coefficient,
    }
    results = {label: work() for label, work in works.items()}
    # The methods are interleaved, so that changes in the machine's speed affect them all equally.
    times: dict[str, list[float]] = {label: [] for label in works}
    for _ in range(_PASSES):
        for label, work in works.items():
            times[label].append(first_ms := milliseconds(work))
            times[label] += [milliseconds(work) for _ in range(min(int(_REPEAT_FOR_MS / first_ms), 50))]
            time.sleep(_BLAS_SPINS_S * label.startswith("numpy"))
    one_read_ms = float(np.median([read_ms([h]) for _ in range(_REPEATS)]))
    for label, found in results.items():
        time_ms = float(np.median(times[label]))
        error = power(found - truth / truth[0])[1:] / bound[1:] if isinstance(found, np.ndarray) else None
        yield {
            "array": name,
            "work": label,
            "time_ms": time_ms,
            "speedup": float(np.median(times["numpy eigh TLS"])) / time_ms,
            "reads": time_ms / one_read_ms,
            "over_bound_db": None if error is None else decibels(error.mean()),
            "stages_ms": stage_ms(_STAGES, works[label], _REPEATS) if label == "ml" else None,
        }


def solver_rows(quick: bool) -> Iterator[Row]:
    half, whole, subbands, subcarriers = (4, 6, 40, 50) if quick else (32, 100, 272, 1200)
    grouped = simulated_lab(2, half, simulation={"snr_db": 15})
    yield from _rows(f"{half} + {half} x {subbands}", grouped, subbands)
    round_robin = simulated_lab(1, whole, scheme="round-robin", period_s=20e-3, simulation={"snr_db": 15})
    yield from _rows(f"{whole} x {subcarriers}", round_robin, subcarriers)
