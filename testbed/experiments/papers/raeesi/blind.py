"""Fig. 2: the spectral efficiency of a precoder that ignores the non-reciprocity, and of one that knows it exactly."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Results
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, BLIND, KNOWN, RECIPROCAL, SNR_DB, SNRS_DB, point
from testbed.experiments.papers.raeesi.efficiency import PRECODERS
from testbed.experiments.papers.raeesi.scores import SLIGHT_PERCENT, SNR_LABEL, SUBSTANTIAL_PERCENT, FigureScores

_METHODS = (BLIND, KNOWN, RECIPROCAL)


def _conclude(trials: Trials) -> Results:
    scores = FigureScores(trials, SNRS_DB, SNR_LABEL, _METHODS)

    def loss_percent(method: str, precoder: str) -> Real:
        return 100 * (1 - scores.efficiency(method, precoder) / scores.efficiency(RECIPROCAL, precoder))

    zf, mrt = (loss_percent(BLIND, precoder)[SNRS_DB.index(SNR_DB)] for precoder in ("zf", "mrt"))
    left = np.abs([loss_percent(KNOWN, precoder) for precoder in PRECODERS])
    claims = [
        Claim(
            "What ZF loses by ignoring the mismatch",
            "a substantial part",
            f"{zf:.0f}% at {SNR_DB} dB",
            zf > SUBSTANTIAL_PERCENT,
            f"Over {SUBSTANTIAL_PERCENT:g}% at {SNR_DB} dB",
        ),
        Claim(
            "MRT loses less than ZF",
            "no number given",
            f"{mrt:.0f}% against {zf:.0f}% at {SNR_DB} dB",
            mrt < zf,
            f"A smaller share at {SNR_DB} dB",
        ),
        Claim(
            "Correcting the true mismatch, against a reciprocal channel",
            "practically the same",
            f"within {left.max():.1f}% at every SNR, and {left[:, SNRS_DB.index(SNR_DB)].max():.1f}% at {SNR_DB} dB",
            left.max() < SLIGHT_PERCENT,
            f"Within {SLIGHT_PERCENT:g}% at every SNR, with ZF and with MRT",
        ),
    ]
    return Results(scores.efficiency_panels("Fig. 2"), claims)


EXPERIMENT = Experiment(
    "raeesi-2",
    "Precoding that ignores the mismatch, and that undoes it",
    f"{ARRAY} Users know only their mean gain. The range of SNRs is assumed, and so is this figure's reflection level.",
    lambda quick: [point(quick, _METHODS, snrs_db=SNRS_DB)],
    _conclude,
)
