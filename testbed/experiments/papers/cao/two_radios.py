"""Fig. 4: each estimator's phase error against SNR, between two radios of 8 or 16 antennas."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.cao.criteria import ABOUT, is_about
from testbed.experiments.papers.cao.methods import METHODS, UNWEIGHTED, calibrated, errors_deg
from testbed.experiments.papers.cao.rayleigh import Draws
from testbed.experiments.papers.experiment import Experiment, Trials

_SIZES, _SNRS_DB = (8, 16), (13, 19, 25, 31, 37)
_BATCHES, _DRAWS = 8, 500


def trial(antennas_each: int, snrs_db: list[float], draws: int, seed: int) -> Result:
    """Each method's mean error in degrees, as [SNR]."""
    drawn = Draws.of(2 * antennas_each, draws, np.random.default_rng([4, antennas_each, seed]))
    group = np.repeat([0, 1], antennas_each)
    sounded = [drawn.between(group, snr_db) for snr_db in snrs_db]
    return {
        method: [errors_deg(calibrated(soundings, method).coefficient, drawn.truth).mean() for soundings in sounded]
        for method in METHODS
    }


def _tasks(quick: bool) -> list[Task]:
    snrs_db, draws, batches = ((19, 25, 31), 32, 1) if quick else (_SNRS_DB, _DRAWS, _BATCHES)
    return [
        Task(trial, antennas_each=size, snrs_db=snrs_db, draws=draws, seed=seed)
        for size in _SIZES
        for seed in range(batches)
    ]


def gain_db(snrs_db: Real, better_deg: Real, worse_deg: Real) -> float:
    """Return the SNR that the better curve saves, at the worse curve's error at the highest SNR. All are [SNR].

    Beyond its ends, the better curve's error is taken to fall as 1 / sqrt(snr).
    """
    better_db, wanted_db = 20 * np.log10(better_deg[::-1]), 20 * np.log10(worse_deg[-1])
    needed_db = np.interp(wanted_db, better_db, snrs_db[::-1] + better_db) - wanted_db
    return float(snrs_db[-1] - needed_db)


def _conclude(trials: Trials) -> Results:
    snrs_db = np.array(trials[0]["snrs_db"])
    mean_deg = {
        (size, method): np.mean([one[method] for one in trials if one["antennas_each"] == size], axis=0)
        for size in _SIZES
        for method in METHODS
    }

    def at(size: int, method: str, snr_db: float) -> float:
        return float(np.interp(snr_db, snrs_db, mean_deg[size, method]))

    panels = [
        Panel(
            f"{size} + {size} antennas",
            "SNR (dB)",
            "Mean phase error (degrees)",
            [Curve(method, snrs_db.tolist(), mean_deg[size, method].tolist()) for method in METHODS],
            log_y=True,
        )
        for size in _SIZES
    ]
    small_deg, large_deg = (at(size, "tls", 25) for size in _SIZES)
    argos_deg, gap_deg = at(8, "argos", 31), at(8, "tls", 19) - at(16, "tls", 19)
    share = max(np.max(mean_deg[size, "tls"] / mean_deg[size, "argos"]) for size in _SIZES)
    weighted_db, unweighted_db = (
        gain_db(snrs_db, mean_deg[8, method], mean_deg[8, "argos"]) for method in ("averaged-argos", UNWEIGHTED)
    )
    claims = [
        Claim(
            "TLS's mean phase error at 25 dB",
            "under 1 degree; the array's size is not named",
            f"{large_deg:.2f} degrees with 16 + 16 antennas, {small_deg:.2f} with 8 + 8",
            min(small_deg, large_deg) < 1,
            "under 1 degree at either size",
        ),
        Claim(
            "TLS beats Argos",
            "by far",
            f"at most {share:.2f} of its error",
            share <= 0.5,
            "at most half its error, at every SNR and size",
        ),
        Claim(
            "Argos's error at 31 dB",
            "about 4 degrees",
            f"{argos_deg:.2f} degrees",
            is_about(argos_deg, 4),
            ABOUT,
            "Probably the path to the reference. Ours has one or two links. One column of the matrix that the paper "
            "averages has two or three, and gave about 4 degrees when tried; the paper does not say which it plots.",
        ),
        Claim(
            "Averaging Argos over 8 antennas saves SNR",
            "over 8 dB",
            f"{weighted_db:.1f} dB; {unweighted_db:.1f} dB unweighted",
            weighted_db > 8,
            "over 8 dB, at the error that Argos has at the highest SNR",
        ),
        Claim(
            "TLS's gain from 8 to 16 antennas a radio, at 19 dB",
            "about 1 degree",
            f"{gap_deg:.2f} degrees",
            is_about(gap_deg, 1),
            ABOUT,
        ),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "cao-4",
    "TLS, Argos and averaged Argos between two radios",
    f"Two radios of 8 or 16 antennas, independent Rayleigh links, {_BATCHES * _DRAWS:,} draws. Assumed: SNR is that of "
    "one link, the gains' spread of 1 dB is a deviation about 0 dB, and the error is the mean over all antennas but "
    "the reference. Our averaged Argos weights each path by its SNR. The paper's only drops weak links, under a "
    "threshold that it does not give; the unweighted curve drops none.",
    _tasks,
    _conclude,
)
