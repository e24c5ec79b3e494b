"""Fig. 10: round-trip calibration against two self-calibration methods, over the downlink SNR."""

import numpy as np

from testbed.core.results import Claim, Results
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, ECHO, KNOWN, RIVALS, SNR_DB, SNRS_DB, USERS, point
from testbed.experiments.papers.raeesi.efficiency import COHERENCE_SYMBOLS, PRECODERS
from testbed.experiments.papers.raeesi.methods import ARGOS, NEAREST, NEIGHBOUR_LS
from testbed.experiments.papers.raeesi.scores import SNR_LABEL, FigureScores

_METHODS = (NEAREST, ARGOS, NEIGHBOUR_LS, KNOWN)


def _conclude(trials: Trials) -> Results:
    scores = FigureScores(trials, SNRS_DB, SNR_LABEL, _METHODS)
    leads = np.array([scores.lead(NEAREST, precoder) for precoder in PRECODERS])
    row, column = divmod(int(leads.argmax()), len(SNRS_DB))
    over_argos = scores.efficiency(NEAREST) - scores.efficiency(ARGOS)
    ours_bits, rival_bits = (
        scores.efficiency(method)[-1] / USERS / (1 - pilots / COHERENCE_SYMBOLS)
        for method, pilots in ((NEAREST, USERS), (NEIGHBOUR_LS, 2 * USERS))
    )
    largest = Claim(
        "Where the round trip's lead is largest",
        "with ZF at high SNR",
        f"{leads.max():.1f} bit/s/Hz with {PRECODERS[row].upper()} at {SNRS_DB[column]} dB",
        PRECODERS[row] == "zf" and SNRS_DB[column] >= SNR_DB,
        f"With ZF, at {SNR_DB} dB or more",
        f"ZF's lead levels off, and is {leads[0, -1]:.1f} at {SNRS_DB[-1]} dB. There a data symbol carries "
        f"{ours_bits:.2f} bits after the round trip and {rival_bits:.2f} after neighbour LS, so the lead comes from "
        f"the pilots saved. Over Argos it is largest at {SNRS_DB[over_argos.argmax()]} dB.",
    )
    return Results(scores.efficiency_panels("Fig. 10"), [scores.always_leads(NEAREST, "at every SNR"), largest])


EXPERIMENT = Experiment(
    "raeesi-10",
    "Spectral efficiency against the downlink's SNR",
    f"{ARRAY} {ECHO} {RIVALS} The range of SNRs is assumed. Downlink pilots follow it, and the round trip does not.",
    lambda quick: [point(quick, _METHODS, snrs_db=SNRS_DB)],
    _conclude,
)
