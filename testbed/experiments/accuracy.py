"""Accuracy measurements for `docs/figures.md`. Results are in degrees or decibels, and random draws are seeded."""

import numpy as np

from testbed.beams.precoders import precode
from testbed.calibrate.estimate import estimate
from testbed.core.arrays import decibels, power
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.core.soundings import Soundings
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, direct_soundings
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from testbed_drivers.sim.config import IMPAIRMENTS_OFF


def two_group_errors_deg(group_size: int, snr_db: float, draws: int) -> dict[str, float]:
    """Return each estimator's mean absolute phase error between two groups of antennas on Rayleigh links.

    The independent draws are stacked along the subcarrier axis, so that one call solves them all.
    """
    drawn = [
        direct_soundings(simulated_lab(2, group_size, simulation={"seed": seed, "snr_db": snr_db}), np.zeros(1))
        for seed in range(draws)
    ]
    h = np.concatenate([soundings.h for soundings, _ in drawn], axis=3)
    soundings = Soundings(h, np.arange(draws), noise_var=drawn[0][0].noise_var)
    truth = np.hstack([truth for _, truth in drawn])
    return {name: mean_phase_error_deg(estimate(soundings, name, "none"), truth) or np.nan for name in LINK_ESTIMATORS}


def waveform_error_deg(scheme: str, antennas: int, snr_db: float) -> float:
    """Mean absolute phase error of one round of time-domain IQ, with delays, skew and multipath."""
    lab = simulated_lab(antennas // 4, 4, scheme=scheme, simulation=IMPAIRMENTS_OFF | {"snr_db": snr_db, "seed": 1})
    (calibration,) = calibrations(lab, 1)
    return mean_phase_error_deg(calibration, true_coefficient(lab, calibration)) or np.nan


def held_out_residual_db(soundings: Soundings, estimator: str, fitted: list[int]) -> tuple[float, float]:
    """Fit on the rounds in `fitted` and test on the others. Return the residual and the common rotation in Hz.

    With g_ij = f_i h_ij, the residual is the mean of 2 |g_ij - g_ji|^2 / (|g_ij|^2 + |g_ji|^2).
    `soundings` must have times [round, rx, tx].
    """
    if soundings.time_s is None:
        raise ValueError("the soundings have no times")
    in_fit = np.isin(np.arange(len(soundings.h)), fitted)
    h = np.where(in_fit[:, None, None, None], soundings.h, np.nan)
    calibration = estimate(
        Soundings(h, soundings.frequency_hz, time_s=soundings.time_s, noise_var=soundings.noise_var), estimator
    )
    if np.isnan(calibration.coefficient).any():
        raise ValueError("an antenna was left out, which would flatter the residual")
    derotation = np.exp(-2j * np.pi * calibration.frequency_offset_hz * np.nan_to_num(soundings.time_s))
    g = (soundings.h * derotation[..., None])[~in_fit] * calibration.coefficient[:, None]
    back = g.transpose(0, 2, 1, 3)
    residual = np.nanmean(2 * abs(g - back) ** 2 / (abs(g) ** 2 + abs(back) ** 2))
    return float(10 * np.log10(residual)), calibration.frequency_offset_hz


def applied_sir_db(seed: int, scheme: str = "round-robin") -> float:
    """Return the worst of 4 users' signal-to-interference ratios under zero forcing.

    The calibration comes from one unsmoothed round of 16 antennas at an SNR of 30 dB.
    """
    lab = simulated_lab(scheme=scheme, simulation={"snr_db": 30, "seed": seed})
    soundings, truth = direct_soundings(lab, np.linspace(-49e6, 49e6, 272))
    uplink = np.random.default_rng(seed).standard_normal((16, 4, 272, 2)).view(np.complex128)[..., 0]
    weights = precode(estimate(soundings).apply(uplink), "zf")
    gains = power(np.einsum("auk,avk->uvk", uplink * truth[:, None], weights)).mean(axis=2)
    return decibels(np.min(np.diag(gains) / (gains.sum(axis=1) - np.diag(gains))))
