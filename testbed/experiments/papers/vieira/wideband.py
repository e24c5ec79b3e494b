"""Figures 7 and 8: what a fit across the band gains, and the distribution of the errors that it leaves."""

import numpy as np
from scipy import special

from testbed.calibrate.estimate import estimate
from testbed.core.arrays import Complex, Real, decibels, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.vieira.array import Array, Scene, columns_for, noise_var_at, sounded, subcarriers_hz
from testbed.experiments.papers.vieira.bound import paper_covariance
from testbed.experiments.papers.vieira.components import ENERGY_DB
from testbed.experiments.papers.vieira.words import PLACES, SIMULATED

_RIPPLES_DEG, _USUAL_RIPPLE_DEG = (0, 1, 3), 1
_SIGNIFICANCE = 0.05
_CDF_POINTS = 120


def gaussian_p_values(samples: Real) -> Real:
    """Kolmogorov-Smirnov p-values [...] of `samples` [..., sample] against a zero-mean Gaussian of equal power."""
    count = samples.shape[-1]
    expected = special.ndtr(np.sort(samples) / np.sqrt(np.mean(samples**2, axis=-1, keepdims=True)))
    distance = np.abs(expected - (np.arange(count) + 0.5) / count).max(axis=-1) + 0.5 / count
    return special.kolmogorov(np.sqrt(count) * distance)


def _correlation(a: Complex | Real, b: Complex | Real) -> float:
    """Return the largest magnitude of the correlation between a row of `a` and the same row of `b`."""
    return float(np.max(np.abs(np.sum(a * b.conj(), axis=1)) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)))


def _adjacent_error(coefficient: Complex, scene: Scene) -> float:
    """The squared relative error of each antenna against the one before it.

    Errors against the reference are largely common, so that one array's fits would be too few to average.
    """
    ratio = coefficient / scene.coefficient
    return float(power(ratio[1:] / ratio[:-1] - 1).mean())


def _off_bound(array: Array, scene: Scene, relative_error: Complex, noise_var: float) -> float:
    """|C - B| / |B|, for the covariance C of `relative_error` [antenna, subcarrier] and the bound B at mid-band."""
    middle, (coupling, multipath) = relative_error.shape[1] // 2, array.gains
    chains, truth = (scene.transmit[:, middle], scene.receive[:, middle]), scene.coefficient[:, middle]
    bound = paper_covariance(chains, np.sqrt(coupling) + 0j, multipath, noise_var, array.within(), array.reference)
    bound = bound / np.outer(truth, truth.conj())
    covariance = relative_error @ relative_error.conj().T / relative_error.shape[1]
    return float(np.linalg.norm(covariance - bound) / np.linalg.norm(bound))


def fitted(columns: int, subcarriers: int, ripple_deg: float) -> Result:
    """Return the wideband fit's `gain_db`, and statistics of the narrowband estimates minus the fit, as in the paper.

    `residual` is [place, real or imaginary, subcarrier]. The edge's magnitudes are [subcarrier].
    """
    array, frequency_hz, noise_var = Array(columns), subcarriers_hz(subcarriers), noise_var_at(ENERGY_DB)
    scene = array.wideband(frequency_hz, seed=7, ripple_deg=ripple_deg)
    soundings = sounded(scene.clean, noise_var, np.random.default_rng(7), frequency_hz)
    narrow, wide = (
        estimate(soundings, "aml", way, reference=array.reference).coefficient for way in ("none", "vieira")
    )
    parts = np.stack([(narrow - wide).real, (narrow - wide).imag], axis=1)
    residual, edge = (narrow - wide)[array.others], array.watched[0]
    return {
        "gain_db": decibels(_adjacent_error(narrow, scene) / _adjacent_error(wide, scene)),
        "magnitudes": np.abs([narrow[edge], wide[edge], scene.coefficient[edge]]),
        "residual": parts[array.watched],
        "p_values": gaussian_p_values(parts[array.others]).ravel(),
        "between_parts": _correlation(residual.real, residual.imag),
        "between_subcarriers": _correlation(residual[:, 1:], residual[:, :-1]),
        "off_bound": _off_bound(array, scene, narrow / wide - 1, noise_var),
    }


def _tasks(quick: bool) -> list[Task]:
    return [
        Task(fitted, columns=columns_for(quick), subcarriers=24 if quick else 1200, ripple_deg=ripple_deg)
        for ripple_deg in _RIPPLES_DEG[: 2 if quick else None]
    ]


def _distribution(title: str, residual: Real) -> Panel:
    """Plot the CDF of `residual` [real or imaginary, subcarrier] against a Gaussian's."""
    share = (np.arange(_CDF_POINTS) + 0.5) / _CDF_POINTS
    real, imaginary = np.quantile(residual, share, axis=1).T.tolist()
    gaussian = (special.ndtri(share) * np.sqrt(np.mean(residual**2))).tolist()
    y = share.tolist()
    curves = [Curve("real", real, y), Curve("imaginary", imaginary, y), Curve("Gaussian", gaussian, y, reference=True)]
    return Panel(title, "Narrowband estimate minus the fit", "CDF", curves)


def _claims(smooth: Result, usual: Result) -> list[Claim]:
    """Judge the claims from a trial with no ripple in the chains (`smooth`), and one with the default (`usual`)."""
    count, passed = usual["subcarriers"], np.array(usual["p_values"]) > _SIGNIFICANCE
    chance = 4 / np.sqrt(count)
    ripple = "The fit cannot follow the chains' ripple, so the ripple is counted as estimation error. With no ripple"
    return [
        Claim(
            "A fit across the band clearly lowers the error",
            "evident in the plot",
            f"by {usual['gain_db']:.1f} dB",
            usual["gain_db"] >= 10,
            "by 10 dB or more",
        ),
        Claim(
            "Where its model holds, the fit's gain equals the number of subcarriers",
            "about 30 dB",
            f"{smooth['gain_db']:.1f} dB with no ripple",
            abs(smooth["gain_db"] - decibels(count)) <= 1,
            f"within 1 dB of 10 log10({count})",
            f"The fit has two complex unknowns, not one, so it can gain 10 log10({count} / 2) = "
            f"{decibels(count / 2):.1f} dB.",
        ),
        Claim(
            "The errors are Gaussian",
            "every antenna passes a Kolmogorov-Smirnov test at 0.05",
            f"{passed.sum()} of {passed.size} real and imaginary parts pass",
            bool(passed.all()),
            "all pass",
            f"{ripple}, {np.sum(np.array(smooth['p_values']) > _SIGNIFICANCE)} pass.",
        ),
        *(
            Claim(
                f"The errors' {what} are uncorrelated",
                "they are",
                f"the largest correlation of any antenna is {usual[name]:.3f}",
                bool(usual[name] <= chance),
                f"at most {chance:.3f}, four deviations of chance",
                f"{ripple}, it is {smooth[name]:.3f}.",
            )
            for name, what in (("between_parts", "real and imaginary parts"), ("between_subcarriers", "subcarriers"))
        ),
        Claim(
            "The errors' covariance across antennas is near the bound's",
            "a good approximation",
            f"they differ by {usual['off_bound']:.0%}",
            usual["off_bound"] <= 0.2,
            "within 20%, in the Frobenius norm",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    usual = trials[_RIPPLES_DEG.index(_USUAL_RIPPLE_DEG)]
    megahertz, ripples_deg = (subcarriers_hz(usual["subcarriers"]) / 1e6).tolist(), _RIPPLES_DEG[: len(trials)]
    estimates = [
        Curve(label, megahertz, magnitude, reference=label == "truth")
        for label, magnitude in zip(("narrowband", "wideband", "truth"), usual["magnitudes"], strict=True)
    ]
    gains = [
        Curve("smooth: vieira", ripples_deg, [trial["gain_db"] for trial in trials]),
        Curve("10 log10(subcarriers)", ripples_deg, [decibels(len(megahertz))] * len(trials), reference=True),
    ]
    panels = [
        Panel("The coefficient at the edge", "Frequency (MHz)", "Magnitude", estimates),
        Panel("What the fit gains", "Ripple of each chain (degrees)", "Gain (dB)", gains),
        *map(_distribution, PLACES, np.array(usual["residual"])),
    ]
    return Results(panels, _claims(trials[0], usual))


EXPERIMENT = Experiment(
    "vieira-7-8",
    "The wideband fit and Gaussian errors, simulated",
    f"{SIMULATED} One array as in vieira-6, on 1200 subcarriers, through `estimate` with `aml`, without and with "
    "`smooth: vieira`. Chains have 1 degree of ripple unless stated. The gain is that of adjacent antennas' ratios, "
    "against the truth. The noise is white and Gaussian by construction, so agreement says nothing of real radios.",
    _tasks,
    _conclude,
)
