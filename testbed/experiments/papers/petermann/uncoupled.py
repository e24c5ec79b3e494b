"""Fig. 8: bit errors of an uncoupled array, with and without calibration."""

import numpy as np

from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.petermann.bit_errors import Traffic
from testbed.experiments.papers.petermann.calibration import calibrated, equations_of
from testbed.experiments.papers.petermann.channels import ESTIMATION_VAR, Sites, estimated, spread
from testbed.experiments.papers.petermann.criteria import (
    ASSUMED,
    BER_LABEL,
    CLEAR,
    EBN0_LABEL,
    JUDGED_EBN0_DB,
    LINK,
    SAME,
    listed,
    mean_of,
    times,
)

_MISMATCHES_DB, _CARRIERS = (-30, -20), (1, 5, 12)
_EBN0S_DB = (0, 10, 20, 25, 30, 35, 40, 50)
_BATCHES, _DRAWS, _SCORED = 12, 200, 8


def trial(mismatch_db: float, ebn0s_db: list[float], draws: int, seed: int) -> Result:
    """Bit error rates [Eb/N0]; `calibrated` is [carriers, Eb/N0]."""
    rng = np.random.default_rng([8, seed])
    sites = Sites.drawn(rng, draws, mismatch_db)
    uplink, downlink = sites.links(spread(_SCORED))
    traffic, heard = Traffic.over(downlink, rng), estimated(uplink, rng)
    solutions = (equations_of(*estimated(sites.links(spread(count)), rng)).solve("tls") for count in _CARRIERS)
    return {
        "perfect": traffic.error_rates(downlink, ebn0s_db),
        "plain": traffic.error_rates(heard, ebn0s_db),
        "robust": traffic.error_rates(heard, ebn0s_db, 2 * 10 ** (mismatch_db / 10) + ESTIMATION_VAR),
        "calibrated": [traffic.error_rates(calibrated(heard, *solution), ebn0s_db) for solution in solutions],
    }


def _tasks(quick: bool) -> list[Task]:
    ebn0s_db, draws, batches = ((20, 40, 50), 10, 1) if quick else (_EBN0S_DB, _DRAWS, _BATCHES)
    return [
        Task(trial, mismatch_db=mismatch_db, ebn0s_db=ebn0s_db, draws=draws, seed=seed)
        for mismatch_db in _MISMATCHES_DB
        for seed in range(batches)
    ]


def _conclude(trials: Trials) -> Results:
    ebn0s_db = trials[0]["ebn0s_db"]
    judged = ebn0s_db.index(JUDGED_EBN0_DB)
    perfect, plain, robust, solved = (
        np.array([mean_of(trials, key, mismatch_db=level_db) for level_db in _MISMATCHES_DB])
        for key in ("perfect", "plain", "robust", "calibrated")
    )
    panels = [
        Panel(
            f"Gains mismatched by {level_db} dB",
            EBN0_LABEL,
            BER_LABEL,
            [
                Curve("uncalibrated", ebn0s_db, plain[n].tolist()),
                Curve("uncalibrated, robust", ebn0s_db, robust[n].tolist()),
                *(Curve(f"K = {count}", ebn0s_db, y.tolist()) for count, y in zip(_CARRIERS, solved[n], strict=True)),
                Curve("true downlink", ebn0s_db, perfect[n].tolist(), reference=True),
            ],
            log_y=True,
        )
        for n, level_db in enumerate(_MISMATCHES_DB)
    ]
    at_judged, levels = solved[..., judged], f"at mismatches of {listed(_MISMATCHES_DB, 'd')} dB"
    lead, gain = times(robust[:, judged], at_judged.max(axis=1)), times(at_judged[:, 0], at_judged[:, -1])
    rise = times(solved[..., -1], solved.min(axis=2))
    claims = [
        Claim(
            "Calibrated MMSE beats the robust pre-equaliser",
            "clearly",
            f"{listed(at_judged.max(axis=1), '.1e')} against {listed(robust[:, judged], '.1e')}, {levels}",
            lead.min() > CLEAR,
            f"under half its bit errors at {JUDGED_EBN0_DB} dB, for every K and mismatch",
        ),
        Claim(
            "With a fixed error of estimation, bit errors rise again at high SNR",
            "no number given",
            f"at {ebn0s_db[-1]} dB they are {rise.min():.2f} to {rise.max():.2f} times each curve's least",
            rise.min() > SAME,
            "every calibrated curve ends over a tenth above its least",
            "The rise is about as large as the criterion asks, so the draws decide. It comes from MMSE's ridge, which "
            "shrinks with the noise while the estimate's error stays.",
        ),
        Claim(
            "More calibration carriers lower the bit errors",
            "slightly",
            f"K = {_CARRIERS[0]} has {listed(gain)} times those of K = {_CARRIERS[-1]}, {levels}",
            bool(np.all(np.diff(at_judged) < 0) and gain.max() < CLEAR),
            f"each step in K lowers them at {JUDGED_EBN0_DB} dB, and all steps together by less than half",
        ),
    ]
    return Results(panels, claims)


EXPERIMENT = Experiment(
    "petermann-8",
    "Bit errors of an uncoupled array",
    f"{LINK} TLS calibrates from K = 1, 5 or 12 carriers. The coded curves are left out. {ASSUMED} The paper only "
    "cites its robust filter; ours adds the variance of the mismatch and of the estimate to the noise. "
    f"{_BATCHES * _DRAWS:,} draws, each scored on {_SCORED} subcarriers.",
    _tasks,
    _conclude,
)
