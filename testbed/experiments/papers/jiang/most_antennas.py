"""Fig. 8: 67 antennas, the most that 12 channel uses can calibrate."""

from functools import partial

import numpy as np

from testbed.core.arrays import decibels
from testbed.core.results import Claim, Results
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang.fast import curves_db, tasks
from testbed.experiments.papers.jiang.groups import fewest_pilots
from testbed.experiments.papers.jiang.scores import mse_panel, span_db

_ANTENNAS = 67
_SNR_DB = (20, 40, 60, 80, 100, 120, 140, 160)
# The SNRs that the paper's plot is taken to show.
_PLOTTED = slice(3)
_ESTIMATORS = {"avalanche": ("avalanche", "tls"), "fast": ("tls",)}


def _conclude(trials: Trials) -> Results:
    curves = curves_db(trials, "norm")
    full, beyond = fewest_pilots("fast", _ANTENNAS), fewest_pilots("fast", _ANTENNAS + 1)
    apart_db = np.abs(curves["Avalanche"] - curves["FC-I"])[_PLOTTED].max()
    below_db = curves["FC-I bound"] - curves["FC-I"]
    last_off_db = max(np.compress(np.abs(below_db) > 3, _SNR_DB), default=0)
    batches_db = [decibels(one["bound norm"][0]) for one in trials if one["scheme"] == "avalanche"]
    gain_db = (curves["FC-I"] - curves["FC-II"])[_PLOTTED]
    claims = [
        Claim(
            "12 channel uses calibrate at most 67 antennas",
            "no equation to spare",
            f"{full.groups} uses with {full.redundant_equations} to spare; "
            f"{_ANTENNAS + 1} antennas take {beyond.groups}",
            (full.groups, full.redundant_equations, beyond.groups) == (12, 0, 13),
            "The planner takes 12 uses with none to spare, and 13 for one more antenna",
        ),
        Claim(
            "At 67 antennas FC-I equals Avalanche",
            "the curves coincide",
            f"at most {apart_db:.3f} dB apart",
            apart_db < 0.01,
            "Within 0.01 dB from 20 to 60 dB",
        ),
        Claim(
            "FC-I's error is saturated, far below its bound",
            "over the whole plot",
            f"{span_db(below_db[_PLOTTED])} below",
            below_db[_PLOTTED].min() > 10,
            "Over 10 dB below from 20 to 60 dB",
        ),
        Claim(
            "FC-I meets its bound only at a very high SNR",
            "beyond 100 dB",
            ", ".join(f"{below_db[_SNR_DB.index(snr_db)]:.2f} dB below at {snr_db} dB" for snr_db in (100, 120)),
            100 <= last_off_db < _SNR_DB[-1],
            "Over 3 dB from it at 100 dB or more, and within 3 dB at the highest SNR",
            "A few nearly singular draws set the mean bound, so where the two meet depends on the seed. "
            f"Our batches' bounds lie {np.ptp(batches_db):.0f} dB apart.",
        ),
        Claim(
            "Equal groups (FC-II) are far better",
            "no number given",
            f"by {span_db(gain_db)}",
            gain_db.max() > 10 and gain_db.min() > 0,
            "Better from 20 to 60 dB, and somewhere by over 10 dB",
        ),
    ]
    return Results([mse_panel("Fig. 8: norm and phase fixed", _SNR_DB, curves)], claims)


EXPERIMENT = Experiment(
    "jiang-8",
    "Fast calibration against Avalanche, 67 antennas",
    "As jiang-7, with 67 antennas and the norm fixed. With no equation to spare, ml is the same as tls. Assumed: the "
    "paper's plot ends at 60 dB. Ours goes on to 160 dB, to find where FC-I meets its bound.",
    partial(tasks, _ANTENNAS, _SNR_DB, _ESTIMATORS),
    _conclude,
)
