"""Benchmark of phase prediction: `Calibration.at` against the optimal predictor, and against holding the last value.

Each drift model is a linear system driven by white noise, so the optimal predictor is the Kalman filter that knows the
model. That filter shares no code with the tracker. The tracker is given calibrations whose phases are the simulated
drift plus measurement noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import linalg, signal

from testbed.calibrate.pipeline import Pipeline
from testbed.core.arrays import Complex, Real
from testbed.core.phase_model import predicted
from testbed.experiments.bench import Row
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.tracking.phase_filter import PhaseFilters
from testbed.tracking.tracker import Estimate, Tracker

_PERIOD_S, _AHEAD = 2.5e-3, 2


@dataclass(frozen=True)
class Drift:
    """A continuous-time state-space model of an oscillator's phase in degrees.

        dx/dt = matrix x + w,    phase = seen . x + rate_deg_s t

    w is white noise with the spectral densities `driven`. `noise_deg` is the standard deviation of a measurement, and
    `kept_share` is the fraction of rounds that are not lost.
    """

    matrix: list[list[float]]
    driven: list[float]
    seen: list[float]
    rate_deg_s: float = 0.0
    noise_deg: float = 0.2
    kept_share: float = 1.0


def _lags(count: int, time_s: float, strength: float) -> Drift:
    """Return the model of white noise through `count` equal first-order low-pass filters."""
    matrix = (np.eye(count, k=1) - np.eye(count)) / time_s
    return Drift(matrix.tolist(), [0.0] * (count - 1) + [strength / time_s], [1.0] + [0.0] * (count - 1))


# Second-order Gauss-Markov: the autocorrelation is s^2 (1 + t / a) exp(-t / a), with s = 16 degrees and a = 14 ms.
_CAO = _lags(2, 14e-3, 4 * 16.0**2)
DRIFTS = {
    "Cao's": _CAO,
    "Cao's, measured to 2 degrees": replace(_CAO, noise_deg=2.0),
    "Cao's, with 30 Hz": replace(_CAO, rate_deg_s=360 * 30),
    "Cao's, half the rounds lost": replace(_CAO, kept_share=0.5),
    "random walk": Drift([[0]], [4e3], [1]),
    "first order, 20 ms": _lags(1, 20e-3, 200),
    "third order, 10 ms": _lags(3, 10e-3, 1500),
    "walks of phase and frequency": Drift([[0, 1], [0, 0]], [300, 2e7], [1, 0]),
    "a loop ringing at 35 Hz": Drift([[0, 220], [-220, -60]], [0, 2e4], [1, 0]),
    "50 Hz hum on a walk": Drift([[0, 314, 0], [-314, -1, 0], [0, 0, 0]], [0, 50, 1e3], [1, 0, 1]),
    "fourth order, 6 ms": _lags(4, 6e-3, 1500),
    "flicker": Drift(np.diag([-200, -20, -2]).tolist(), [8e3, 800, 80], [1, 1, 1]),
    "quiet, measured to 1 degree": replace(_lags(2, 0.2, 400), noise_deg=1.0),
    "8 Hz ringing, -11 Hz, losses": Drift([[0, 50], [-50, -10]], [0, 9e3], [1, 0], -360 * 11, kept_share=0.67),
}


def _discretised(drift: Drift) -> tuple[Real, Real]:
    """Return the state transition matrix and the process noise covariance for one period, by Van Loan's method."""
    matrix, size = np.array(drift.matrix, dtype=float), len(drift.matrix)
    both = linalg.expm(np.block([[-matrix, np.diag(drift.driven)], [0 * matrix, matrix.T]]) * _PERIOD_S)
    return both[size:, size:].T, both[size:, size:].T @ both[:size, size:]


def _best_deg(drift: Drift, measured_deg: Real) -> Real:
    """Return the Kalman filter's prediction [round] of the phase `_AHEAD` periods after each round.

    `measured_deg` excludes the ramp from the constant frequency offset, and is NaN for a lost round.
    """
    (step, added), seen = _discretised(drift), np.array(drift.seen, dtype=float)
    state, covariance, ahead = np.zeros(len(seen)), np.zeros_like(added), seen @ np.linalg.matrix_power(step, _AHEAD)
    best_deg = np.empty(len(measured_deg))
    for index, value in enumerate(measured_deg):
        state, covariance = step @ state, step @ covariance @ step.T + added
        if not np.isnan(value):
            gain = covariance @ seen / (seen @ covariance @ seen + drift.noise_deg**2)
            state, covariance = state + gain * (value - seen @ state), covariance - np.outer(gain, seen @ covariance)
        best_deg[index] = ahead @ state
    return best_deg


def tracking_row(name: str, rounds: int, seed: int = 0) -> Row:
    """Simulate one of `DRIFTS`, and return each predictor's RMS error over the last four fifths of the rounds."""
    drift, rng = DRIFTS[name], np.random.default_rng(seed)
    step, added = _discretised(drift)
    states = rng.multivariate_normal(np.zeros(len(step)), added, rounds + _AHEAD, check_valid="ignore", method="eigh")
    for index in range(1, len(states)):
        states[index] += step @ states[index - 1]
    wander_deg, steady_deg = states @ drift.seen, drift.rate_deg_s * _PERIOD_S * np.arange(len(states))
    measured_deg = wander_deg[:rounds] + drift.noise_deg * rng.standard_normal(rounds)
    measured_deg[rng.random(rounds) > drift.kept_share] = np.nan

    ofdm = {"fft_size": 64, "subcarriers": 16, "prefix_samples": 8}
    ((run_config, round_),) = captured_rounds(
        simulated_lab(2, 1, sample_rate_hz=7.68e6, ofdm=ofdm, period_s=_PERIOD_S), 1
    )
    if (first := Pipeline(run_config).begin(round_)) is None:
        raise RuntimeError("two antennas gave no calibration")
    variance = np.array([0, np.radians(drift.noise_deg) ** 2])
    std, tracker = np.sqrt(variance)[:, None] * np.ones(16), Tracker(run_config)
    errors, stated_deg, alarms = np.full((3, rounds), np.nan), np.full(rounds, np.nan), 0
    errors[0] = _best_deg(drift, measured_deg) - wander_deg[_AHEAD:]
    errors[2] = measured_deg + steady_deg[:rounds] - (wander_deg + steady_deg)[_AHEAD:]
    for index in np.flatnonzero(np.isfinite(measured_deg)).tolist():
        f: Complex = np.exp(1j * np.radians([[0], [measured_deg[index] + steady_deg[index]]])).repeat(16, axis=1)
        now = replace(first.calibration, coefficient=f, std=std, findings=(), time_s=index * _PERIOD_S)
        tracked = tracker.add(Estimate(now, variance))
        later = tracked.at((index + _AHEAD) * _PERIOD_S)
        errors[1, index] = np.angle(later.coefficient[1, 0], deg=True) - (wander_deg + steady_deg)[index + _AHEAD]
        stated_deg[index], alarms = np.degrees(later.std[1, 0]), alarms + len(tracked.findings)
    scored = np.isfinite(measured_deg) & (np.arange(rounds) >= rounds // 5)
    best, ours, holding = np.sqrt(np.mean(((errors[:, scored] + 180) % 360 - 180) ** 2, axis=1)).tolist()
    return {
        "drift": name,
        "best_deg": best,
        "tracker_deg": ours,
        "holding_deg": holding,
        "over_best_percent": 100 * (ours / best - 1),
        "error_over_std": ours / float(np.sqrt(np.mean(stated_deg[scored] ** 2))),
        "phase_jumps": alarms,
    }


def tracking_rows(rounds: int) -> Iterator[Row]:
    return (tracking_row(name, rounds) for name in DRIFTS)


def beacon_phase_rad(path: Path) -> Real:
    """The drift in Daniel Estévez's QO-100 recording: the difference of two beacons' phases, at 100 values a second."""
    first, second = np.unwrap(np.fromfile(path, "<f4").reshape(-1, 2).astype(float), axis=0).T
    return signal.detrend((first - second)[10_000:])


def trace_errors_deg(phase_rad: Real, period_s: float, periods_ahead: Sequence[int], taps: int = 64) -> Real:
    """[2, periods ahead], the RMS errors of a linear predictor and of the tracker, on the second half of a trace.

    The linear predictor is fitted to the first half by least squares, for each distance ahead by itself.
    """
    ahead, half = np.array(periods_ahead), len(phase_rad) // 2
    now = np.arange(taps, len(phase_rad) - ahead.max())
    steps_rad = np.lib.stride_tricks.sliding_window_view(np.diff(phase_rad), taps)[: len(now)]
    changes_rad = phase_rad[now[:, None] + ahead] - phase_rad[now, None]
    fitted, scored = now + ahead.max() < half, now >= half
    linear_rad = steps_rad[scored] @ np.linalg.lstsq(steps_rad[fitted], changes_rad[fitted], rcond=None)[0]
    filters, tracked_rad = PhaseFilters(1, period_s), []
    for index in range(1, now[-1] + 1):
        filters.add(index * period_s, np.diff(phase_rad[index - 1 : index + 1]), np.zeros(1))
        if index >= half:
            tracked_rad.append(predicted(filters.phase_models()[0], ahead * period_s)[0, 0])
    return np.degrees(np.sqrt(np.mean((np.array([linear_rad, tracked_rad]) - changes_rad[scored]) ** 2, axis=1)))
