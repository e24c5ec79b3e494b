"""Fig. 6: the spectral efficiency that zero forcing loses to errors in the calibration coefficients."""

import numpy as np

from testbed.beams.precoders import precode
from testbed.core.arrays import Complex, Real, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang.channels import ChainGains, gaussian

_ANTENNAS, _USERS, _TOTAL_POWER = 64, 8, 64.0
_NOISE_VARS = (0.01, 0.1, 1.0)
_ERROR_DB = tuple(range(-50, 11, 5))


def _efficiency_bps_hz(downlink: Complex, believed: Complex) -> Real:
    """Return the sum over users of log2(1 + SINR), as [noise level]. Both channels are [draw, antenna, user]."""
    weights = precode(believed.transpose(1, 2, 0), "zf").transpose(2, 0, 1)
    heard = power(downlink.swapaxes(1, 2) @ weights) * _TOTAL_POWER / _USERS
    own = np.einsum("kuu->ku", heard)
    sinr = own / (heard.sum(axis=2) - own + np.reshape(_NOISE_VARS, (-1, 1, 1)))
    return np.log2(1 + sinr).sum(axis=2).mean(axis=1)


def trial(draws: int, seed: int) -> Result:
    """Return the spectral efficiency in bit/s/Hz: `ideal` [noise level], and `achieved` [error, noise level]."""
    rng = np.random.default_rng(seed)
    chains, air = ChainGains.drawn(rng, draws, _ANTENNAS), gaussian(rng, draws, _ANTENNAS, _USERS)
    downlink, uplink = chains.transmit[..., None] * air, chains.receive[..., None] * air
    error = gaussian(rng, draws, _ANTENNAS)
    believed = (uplink * (chains.f + 10 ** (level_db / 20) * error)[..., None] for level_db in _ERROR_DB)
    return {
        "ideal": _efficiency_bps_hz(downlink, downlink),
        "achieved": [_efficiency_bps_hz(downlink, one) for one in believed],
    }


def _tasks(quick: bool) -> list[Task]:
    return [Task(trial, draws=5 if quick else 200, seed=seed) for seed in range(1 if quick else 5)]


def _listed(values: Real) -> str:
    return ", ".join(f"{value:.1f}" for value in values)


def _conclude(trials: Trials) -> Results:
    ideal, achieved = (np.mean([one[key] for one in trials], axis=0) for key in ("ideal", "achieved"))
    lost_percent = 100 * (1 - achieved / ideal)
    tenth_lost_db = np.array([np.interp(10, lost, _ERROR_DB) for lost in lost_percent.T])
    curves = [Curve(f"noise {noise:g}", _ERROR_DB, y) for noise, y in zip(_NOISE_VARS, achieved.T, strict=True)]
    claims = [
        Claim(
            "Calibration errors lower the sum spectral efficiency",
            "at all three noise levels",
            f"from {_listed(achieved[0])} to {_listed(achieved[-1])} bit/s/Hz",
            bool(np.all(np.diff(achieved, axis=0) < 0)),
            "Every step up in error lowers every curve",
        ),
        Claim(
            "With small calibration errors, noise is the limit",
            "no number given",
            f"at most {lost_percent[0].max():.1f}% lost at {_ERROR_DB[0]} dB",
            lost_percent[0].max() < 5,
            "At the least error, under 5% is lost against perfect calibration",
        ),
        Claim(
            "With large calibration errors, interference is the limit",
            "no number given",
            f"{_listed(achieved[-1])} bit/s/Hz at {_ERROR_DB[-1]} dB",
            achieved[-1].min() > 0.95 * achieved[-1].max(),
            "At the greatest error, the three curves are within 5%",
        ),
        Claim(
            "The cost of a calibration error depends on the noise level",
            "no number given",
            f"a tenth of the spectral efficiency is lost at errors of {_listed(tenth_lost_db)} dB",
            np.diff(tenth_lost_db).min() > 3,
            "Ten times the noise moves the error that costs a tenth by over 3 dB",
        ),
    ]
    labels = ("Error variance of each coefficient (dB)", "Sum spectral efficiency (bit/s/Hz)")
    return Results([Panel("Fig. 6: zero forcing", *labels, curves)], claims)


EXPERIMENT = Experiment(
    "jiang-6",
    "What calibration errors cost zero forcing",
    "64 antennas serve 8 users over Rayleigh channels with a total power of 64, and noise of 0.01, 0.1 or 1. Each "
    "coefficient has a Gaussian error. The product's precoder gives all streams equal power, where the paper's scales "
    "the matrix as a whole. Assumed: errors of -50 to 10 dB, and 1,000 draws.",
    _tasks,
    _conclude,
)
