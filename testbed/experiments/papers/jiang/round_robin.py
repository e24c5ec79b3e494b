"""Fig. 9: estimators and Cramér-Rao bounds when 16 antennas send one at a time."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang import links
from testbed.experiments.papers.jiang.channels import GAIN_SPREAD, ChainGains, gaussian, rayleigh
from testbed.experiments.papers.jiang.scores import mean_db, mse_panel, noise_variance, span_db

_ANTENNAS, _WIDE_SPREAD = 16, 0.5
_SNR_DB = (10, 15, 20, 25, 30, 35, 40, 45, 50)
_ESTIMATORS = ("argos", "ls", "tls", "aml", "ml")
_BOUNDS = {"bound": links.bound, "known-channel bound": links.known_air_bound}


def trial(spread: float, snr_db: float, draws: int) -> Result:
    """Return each estimator's MSE, and the bounds. The channel is fixed, and only the noise is drawn again."""
    rng, noise_var = np.random.default_rng(0), noise_variance(snr_db)
    chains = ChainGains.drawn(rng, 1, _ANTENNAS, spread)
    h = chains.around(rayleigh(rng, _ANTENNAS, 1))
    heard = h + noise_var**0.5 * gaussian(rng, 1, draws, _ANTENNAS, _ANTENNAS)
    bounds = {name: noise_var * bound(h[0], chains.f[0]) for name, bound in _BOUNDS.items()}
    return links.errors(heard, noise_var, chains.f, _ESTIMATORS) | bounds


def _tasks(quick: bool) -> list[Task]:
    return [
        Task(trial, spread=spread, snr_db=snr_db, draws=16 if quick else 2000)
        for spread in (_WIDE_SPREAD, GAIN_SPREAD)
        for snr_db in _SNR_DB
    ]


def _curves_db(trials: Trials, spread: float) -> dict[str, Real]:
    return {
        name: np.array([mean_db(trials, name, spread=spread, snr_db=snr_db) for snr_db in _SNR_DB])
        for name in (*_ESTIMATORS, *_BOUNDS)
    }


def _conclude(trials: Trials) -> Results:
    wide, narrow = _curves_db(trials, _WIDE_SPREAD), _curves_db(trials, GAIN_SPREAD)
    over_argos_db, over_ls_db = wide["argos"] - wide["ls"], wide["ls"] - wide["aml"]
    off_db = np.abs(wide["aml"] - wide["bound"])[np.greater_equal(_SNR_DB, 30)].max()
    too_low_db = wide["bound"][0] - wide["known-channel bound"][0]
    wide_gain_db, narrow_gain_db = (curves["ls"] - curves["aml"] for curves in (wide, narrow))
    claims = [
        Claim(
            "Least squares on all links (Rogalin) beats Argos",
            "no number given",
            f"by {span_db(over_argos_db)}",
            over_argos_db.min() > 0,
            "A lower MSE at every SNR",
        ),
        Claim(
            "AML beats least squares",
            "at low SNR",
            f"by {span_db(over_ls_db[:3])} up to {_SNR_DB[2]} dB",
            over_ls_db[:3].min() > 0,
            "A lower MSE at the three lowest SNRs",
        ),
        Claim(
            "AML meets the bound",
            "at high SNR",
            f"within {off_db:.2f} dB from 30 dB up",
            off_db < 0.5,
            "Within 0.5 dB from 30 dB up",
        ),
        Claim(
            "A bound that takes the channel as known is too low",
            "no number given",
            f"by {too_low_db:.2f} dB",
            too_low_db > 0,
            "Below the bound for an unknown channel",
        ),
        Claim(
            "AML gains more over least squares when the chains differ more",
            "no number given",
            f"{wide_gain_db.mean():.2f} against {narrow_gain_db.mean():.2f} dB on average; "
            f"{wide_gain_db[-1]:.2f} against {narrow_gain_db[-1]:.2f} dB at {_SNR_DB[-1]} dB",
            wide_gain_db.mean() > narrow_gain_db.mean(),
            "It gains more with chains within 50% than within 10%, averaged in dB over the SNRs",
        ),
    ]
    panels = [mse_panel("Fig. 9: gains within 50%", _SNR_DB, wide), mse_panel("Gains within 10%", _SNR_DB, narrow)]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "jiang-9",
    "Argos, least squares and AML against the bound",
    "16 antennas send one at a time over one draw of Rayleigh links, with chain gains within 50% and the first "
    "coefficient fixed. Rogalin's method is ls; tls and ml are added. The draws are stacked as subcarriers, so ml and "
    "the start of aml see each link's mean power. Assumed: 10 to 50 dB, and 2,000 draws of noise. "
    "Our one channel is not the paper's.",
    _tasks,
    _conclude,
)
