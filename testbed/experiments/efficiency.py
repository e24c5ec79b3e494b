"""Measures the estimators against the Cramér-Rao bound, and checks their error bars. Random draws are seeded."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from testbed.calibrate.estimate import estimate
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real, decibels, power
from testbed.core.links import Links
from testbed.core.soundings import Soundings
from testbed.estimators.bound import cramer_rao
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import direct_soundings
from testbed.simulation.truth import mean_phase_error_deg
from testbed_drivers.sim.world import complex_noise

SUBBANDS_HZ = (np.arange(272) - 135.5) * 360e3


def _distributed(seed: int) -> Lab:
    places_m = np.random.default_rng(seed).uniform(-60, 60, (8, 2))
    radios = [{"name": str(n), "driver": "sim", "antennas": 2, "position_m": [*xy, 0]} for n, xy in enumerate(places_m)]
    return simulated_lab(radios=radios, simulation={"seed": seed, "channel": "distributed", "snr_db": 45})


def _array(radios: int, each: int, scheme: str, reference: str, **simulation: Any) -> Callable[[int], Lab]:
    return lambda seed: simulated_lab(
        radios, each, scheme=scheme, reference=reference, period_s=20e-3, simulation=simulation | {"seed": seed}
    )


SCENES: dict[str, Callable[[int], Lab]] = {
    "two groups": _array(2, 16, "grouped", "ru1.0", snr_db=15),
    "round robin": _array(1, 16, "round-robin", "ru1.0", snr_db=20, gain_spread_db=3),
    "distributed": _distributed,
    "planar": _array(4, 25, "round-robin", "ru2.12", snr_db=15, channel="planar"),
}


def bound_of(lab: Lab, noisy: Soundings, truth: Complex) -> Real:
    """Return the Cramér-Rao bound on the variance of f [antenna, subcarrier], with the reference antenna fixed."""
    quiet = lab.model_copy(update={"simulation": lab.simulation.model_copy(update={"snr_db": 200})})
    links = Links.from_soundings(direct_soundings(quiet, noisy.frequency_hz)[0])
    size = power(np.stack([truth[links.graph.first], truth[links.graph.second]]))
    noise = np.sum(size * Links.from_soundings(noisy).noise_var[:, 0], axis=0)
    reference = lab.method().reference
    precision = size[0] * power(links.channel[0, 0]) / noise
    return cramer_rao(links.graph, precision, truth / truth[reference], "reference", reference)


def excess_over_bound_db(scene: str, estimators: tuple[str, ...], arrays: int) -> dict[str, float]:
    """Squared error over the bound, averaged over every antenna and subcarrier of `arrays` drawn arrays."""
    ratios: dict[str, list[Real]] = {name: [] for name in estimators}
    for lab in map(SCENES[scene], range(arrays)):
        soundings, truth = direct_soundings(lab, SUBBANDS_HZ)
        bound, reference = bound_of(lab, soundings, truth), lab.method().reference
        for name in estimators:
            error = power(estimate(soundings, name, reference=reference).coefficient - truth / truth[reference])
            ratios[name].append(error[bound > 0] / bound[bound > 0])
    return {name: decibels(np.mean(np.concatenate(ratio))) for name, ratio in ratios.items()}


def _corrupted(soundings: Soundings, share: float, seed: int) -> Soundings:
    """Corrupt one direction of a share of the links, by strong interference, a phase rotation or compression."""
    rng = np.random.default_rng(seed)
    h = soundings.h.copy()
    links = np.argwhere(np.triu(np.isfinite(h[0, :, :, 0])))
    for kind, link in enumerate(rng.permutation(links)[: round(share * len(links))]):
        rx, tx = rng.permutation(link)
        was = h[0, rx, tx]
        spoiled = (was + complex_noise(rng, was.shape, 10), was * np.exp(1j * rng.uniform(0.3, 6)), 0.6 * was)
        h[0, rx, tx] = spoiled[kind % 3]
    return Soundings(h, soundings.frequency_hz, noise_var=soundings.noise_var)


def eight_and_eight(snr_db: float, ripple_deg: float, arrays: int) -> Iterator[tuple[Soundings, Complex]]:
    """Yield soundings and true coefficients for two groups of 8 antennas on 272 subbands.

    Each antenna's transmit and receive delays differ by up to 30 ns.
    """
    for seed in range(arrays):
        simulation = {"seed": seed, "snr_db": snr_db, "ripple_deg": ripple_deg, "chain_delay_s": 15e-9, "skew_s": 0}
        yield direct_soundings(simulated_lab(2, 8, simulation=simulation), SUBBANDS_HZ)


def smoothing(
    smooth: str, snr_db: float, ripple_deg: float, arrays: int, corrupted_share: float = 0.0
) -> tuple[float, float, float]:
    """Score `ml` on `eight_and_eight`: mean phase error in degrees, squared error in dB, and RMS of error / `std`."""
    phase_deg, squared, ratios = [], [], []
    for seed, (soundings, truth) in enumerate(eight_and_eight(snr_db, ripple_deg, arrays)):
        calibration = estimate(_corrupted(soundings, corrupted_share, seed), "ml", smooth)
        phase_deg.append(mean_phase_error_deg(calibration, truth) or np.nan)
        squared.append(power(calibration.coefficient - truth / truth[0])[1:])
        ratios.append(squared[-1] / calibration.std[1:] ** 2)
    return float(np.mean(phase_deg)), decibels(np.nanmean(squared)), float(np.sqrt(np.nanmean(ratios)))
