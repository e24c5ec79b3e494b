"""Fig. 12: accumulating repeated measurements on one channel (coherent), or on a new one each time (non-coherent)."""

from collections.abc import Sequence

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang import links
from testbed.experiments.papers.jiang.channels import ChainGains, gaussian, rayleigh
from testbed.experiments.papers.jiang.scores import mean_db, mse_panel, noise_variance, span_db
from testbed.plan.planner import plan
from testbed.simulation.labs import simulated_lab

_ANTENNAS = 16
_SNR_DB, _REPEATS = (10, 20, 30, 40, 50), (1, 2, 4)
_LONG_SNR_DB, _LONG_REPEATS = (20,), (1, 4, 16, 64)
_ESTIMATORS = ("ls", "tls", "ml")


def trial(coherent: bool, repeats: Sequence[int], snr_db: Sequence[float], draws: int, seed: int) -> Result:
    """Each estimator's MSE, as [count of repeats, SNR]."""
    rng = np.random.default_rng(seed)
    chains = ChainGains.drawn(rng, draws, _ANTENNAS)
    noise = gaussian(rng, max(repeats), draws, _ANTENNAS, _ANTENNAS)
    h = chains.around(rayleigh(rng, _ANTENNAS, 1 if coherent else max(repeats), draws))
    errors = [
        [
            links.errors(h[:count] + v**0.5 * noise[:count], v, chains.f, _ESTIMATORS)
            for v in map(noise_variance, snr_db)
        ]
        for count in repeats
    ]
    return {name: [[one[name] for one in row] for row in errors] for name in _ESTIMATORS}


def _tasks(quick: bool) -> list[Task]:
    sweeps = ((True, _REPEATS, _SNR_DB, 400), (False, _REPEATS, _SNR_DB, 400), (False, _LONG_REPEATS, _LONG_SNR_DB, 80))
    return [
        Task(trial, coherent=coherent, repeats=repeats, snr_db=snr_db, draws=16 if quick else draws, seed=seed)
        for coherent, repeats, snr_db, draws in sweeps
        for seed in range(1 if quick else 5)
    ]


def _short_db(trials: Trials, estimator: str) -> dict[str, Real]:
    """Return the coherent and the non-coherent MSE in dB, each as [count of repeats, SNR]."""
    return {
        label: mean_db(trials, estimator, coherent=coherent, repeats=_REPEATS)
        for label, coherent in (("coherent", True), ("non-coherent", False))
    }


def _doubling_db(trials: Trials, estimator: str) -> Real:
    return -np.diff(list(_short_db(trials, estimator).values()), axis=1)


def _conclude(trials: Trials) -> Results:
    short, doubling_db = _short_db(trials, "ls"), _doubling_db(trials, "ls")
    long = {name: mean_db(trials, name, repeats=_LONG_REPEATS)[:, 0] for name in _ESTIMATORS}
    apart_db = np.abs(short["coherent"] - short["non-coherent"]).max()
    late_db = {name: curve[-2] - curve[-1] for name, curve in long.items()}
    round_robin, pairs = (len(plan(simulated_lab(1, _ANTENNAS, scheme=one)).turns) for one in ("round-robin", "pairs"))
    claims = [
        Claim(
            "More repeats lower the error, coherent or not",
            "1, 2 and 4 repeats",
            f"each doubling gains {span_db(doubling_db)}",
            doubling_db.min() > 0,
            "Each doubling lowers both curves at every SNR",
            "At low SNR the error of ls is mostly bias, which more equations do not lower. "
            f"With ml each doubling gains {span_db(_doubling_db(trials, 'ml'))}.",
        ),
        Claim(
            "Non-coherent accumulation does about as well as coherent",
            "no number given",
            f"at most {apart_db:.1f} dB apart",
            apart_db < 3,
            "Within 3 dB for every count and SNR",
        ),
        Claim(
            "Coherent accumulation takes fewer channel uses",
            "16 against 240",
            f"{round_robin} against {pairs}",
            (round_robin, pairs) == (16, 240),
            "The planner's round-robin and pairs have M and M (M - 1) turns",
        ),
        Claim(
            "Enough non-coherent repeats reach any accuracy",
            "no limit",
            "from 16 to 64 repeats, " + ", ".join(f"{name} gains {gain:.1f} dB" for name, gain in late_db.items()),
            late_db["ls"] > 3,
            "At 20 dB, ls gains at least half of the ideal 6 dB from 16 to 64 repeats",
            "With the first coefficient fixed, noise shrinks all the others, and repeats do not undo that. "
            "tls and ml have no such floor.",
        ),
    ]
    curves = {f"{label} x{count}": short[label][row] for row, count in enumerate(_REPEATS) for label in short}
    panels = [
        mse_panel("Fig. 12: ls, first coefficient fixed", _SNR_DB, curves),
        mse_panel(f"Non-coherent, at {_LONG_SNR_DB[0]} dB", _LONG_REPEATS, long, "Repeats of each link"),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "jiang-12",
    "Coherent and non-coherent accumulation",
    "Each link of 16 antennas is measured 1, 2 or 4 times, on one channel or on a new one each time, and solved by ls; "
    "2,000 draws. Assumed: Rayleigh links, 10 to 50 dB, and that coherent repeats add equations as in the paper's "
    "(40), and are not averaged first. A second panel goes on to 64 repeats, with 400 draws.",
    _tasks,
    _conclude,
)
