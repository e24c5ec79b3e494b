"""Fig. 9: how many calibration subcarriers a coupled array needs, solved by SVD or by conjugate gradients (CG)."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.petermann.bit_errors import Traffic
from testbed.experiments.papers.petermann.calibration import calibrated, equations_of
from testbed.experiments.papers.petermann.channels import Sites, estimated, gaussian, spread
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

_MISMATCHES_DB, _SOLVERS = (-30, -20), ("SVD", "CG", "CG, random start")
_FEW, _MANY = (4, 8, 16), (32, 64, 128)
_SPACING_WAVELENGTHS = 0.25
_EBN0S_DB = (10, 20, 30, JUDGED_EBN0_DB)
_BATCHES, _DRAWS, _SCORED = 3, 100, 16


def trial(
    mismatch_db: float, adjacent: bool, carriers: list[int], ebn0s_db: list[float], draws: int, seed: int
) -> Result:
    """Bit error rates [Eb/N0]; `solved` is [carriers, solver, Eb/N0]. A seed gives the same sites in every case."""
    rng = np.random.default_rng([9, seed])
    sites = Sites.drawn(rng, draws, mismatch_db).coupled(rng, _SPACING_WAVELENGTHS)
    uplink, downlink = sites.links(spread(_SCORED))
    traffic, heard = Traffic.over(downlink, rng), estimated(uplink, rng)
    start, solved = gaussian(rng.spawn(1)[0], draws, 2 * uplink[0, 0].size), []
    for count in carriers:
        sounded = estimated(sites.links(np.arange(count) if adjacent else spread(count)), rng)
        equations = equations_of(sounded[0], sounded[1], coupled=True)
        solutions = [equations.solve("tls"), equations.solve("tls-cg")]
        if adjacent:
            solutions.append(equations.solve("tls-cg", start))
        solved.append([traffic.error_rates(calibrated(heard, *one), ebn0s_db) for one in solutions])
    return {
        "plain": traffic.error_rates(heard, ebn0s_db),
        "ideal": traffic.error_rates(sites.truly_calibrated(heard), ebn0s_db),
        "solved": solved,
    }


def _tasks(quick: bool) -> list[Task]:
    ebn0s_db, draws, batches = (_EBN0S_DB[1::2], 2, 1) if quick else (_EBN0S_DB, _DRAWS, _BATCHES)
    cases = [
        *((level_db, False, _MANY, ebn0s_db) for level_db in _MISMATCHES_DB),
        (_MISMATCHES_DB[0], False, _FEW, [JUDGED_EBN0_DB]),
        (_MISMATCHES_DB[0], True, _FEW + _MANY, [JUDGED_EBN0_DB]),
    ]
    return [
        Task(trial, mismatch_db=level_db, adjacent=adjacent, carriers=counts, ebn0s_db=levels, draws=draws, seed=seed)
        for level_db, adjacent, counts, levels in cases
        for seed in range(batches)
    ]


def _claims(plain: Real, ideal: Real, solved: Real, adjacent: Real) -> list[Claim]:
    """Judge the paper's claims from the bit error rates at `JUDGED_EBN0_DB`.

    `plain` and `ideal` are [mismatch], and `solved` is [mismatch, carriers, solver]. The claims are judged on evenly
    spread carriers, a choice made before the results were seen. `adjacent` [carriers, solver], at the first mismatch,
    only serves to explain differences.
    """
    levels = f"at mismatches of {listed(_MISMATCHES_DB, 'd')} dB"
    loss, excess = times(plain, ideal), times(solved[..., 0], ideal[:, None])
    worse, cg = times(solved[:, 0].max(axis=1), plain), times(solved[..., 1], solved[..., 0])
    by_mismatch = times(solved[:, 1:].max(axis=0), solved[:, 1:].min(axis=0))
    adjacent_svd, _, adjacent_random = adjacent.T
    return [
        Claim(
            "Without calibration there are more bit errors",
            "significantly",
            f"{listed(loss, '.1f')} times those with the true matrix, {levels}",
            loss.min() > CLEAR,
            "over twice those with the true matrix",
        ),
        Claim(
            "Coupled arrays need many carriers",
            "32 are too few",
            f"SVD with 32 has {listed(excess[:, 0])} times the bit errors of the true matrix",
            excess[:, 0].min() > CLEAR,
            "with 32, over twice the bit errors of the true matrix",
            "Probably where the carriers lie, which the paper does not say. Six taps give only six independent "
            "channels, and a few spread carriers see them all. With 32, 64 and 128 adjacent ones, SVD has "
            f"{listed(times(adjacent_svd, ideal[0]), '.1f')} times the bit errors of the true matrix.",
        ),
        Claim(
            "Calibrating from 32 carriers does harm",
            "worse than no calibration",
            f"the worse solver has {listed(worse)} times the bit errors of none",
            worse.max() > 1,
            "more bit errors than with none, by either solver at either mismatch",
            "Probably where the carriers lie, and where the conjugate gradients start. On 32 adjacent carriers and "
            f"from a random start, they have {times(adjacent_random[0], plain[0]):.1f} times the bit errors of no "
            f"calibration. SVD has {times(adjacent_svd[0], plain[0]):.2f} times.",
        ),
        Claim(
            "SVD does well with 64 carriers",
            "no number given",
            f"{listed(excess[:, 1])} times the bit errors of the true matrix",
            excess[:, 1].max() < CLEAR,
            "under twice the bit errors of the true matrix",
        ),
        Claim(
            "Conjugate gradients need more carriers than SVD",
            "behind at 64",
            f"{listed(cg[:, 1])} times SVD's bit errors at 64",
            cg[:, 1].min() > SAME,
            "over a tenth more bit errors at 64",
            "Probably the same two choices. On 64 and 128 adjacent carriers and from a random start, they have "
            f"{listed(times(adjacent_random, adjacent_svd)[1:], '.1f')} times SVD's bit errors.",
        ),
        Claim(
            "Conjugate gradients equal SVD with 128 carriers",
            "the same gain",
            f"{listed(cg[:, 2])} times SVD's bit errors",
            bool(np.all((cg[:, 2] > 1 / SAME) & (cg[:, 2] < SAME))),
            "within a tenth",
        ),
        Claim(
            "Once calibrated, the mismatch hardly matters",
            "almost independent",
            f"the two mismatches differ by at most {by_mismatch.max():.2f} times",
            by_mismatch.max() < SAME,
            "within a tenth, by either solver with 64 or 128 carriers",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    main = [one for one in trials if tuple(one["carriers"]) == _MANY]
    ebn0s_db = main[0]["ebn0s_db"]
    plain, ideal, solved = (
        np.array([mean_of(main, key, mismatch_db=level_db) for level_db in _MISMATCHES_DB])
        for key in ("plain", "ideal", "solved")
    )
    panels = [
        Panel(
            f"Gains mismatched by {level_db} dB",
            EBN0_LABEL,
            BER_LABEL,
            [
                Curve("uncalibrated", ebn0s_db, plain[n].tolist()),
                *(
                    Curve(f"{name}, K = {count}", ebn0s_db, y.tolist())
                    for count, rates in zip(_MANY, solved[n], strict=True)
                    for name, y in zip(_SOLVERS, rates, strict=False)
                ),
                Curve("true matrix", ebn0s_db, ideal[n].tolist(), reference=True),
            ],
            log_y=True,
        )
        for n, level_db in enumerate(_MISMATCHES_DB)
    ]
    few = mean_of([one for one in trials if tuple(one["carriers"]) == _FEW], "solved")
    placed = {
        "spread": np.concatenate([few[..., -1], solved[0, ..., -1]]),
        "adjacent": mean_of(trials, "solved", adjacent=True)[..., -1],
    }
    counts = [str(count) for count in _FEW + _MANY]
    curves = [
        Curve(f"{name}, {placing}", counts, y.tolist())
        for placing, rates in placed.items()
        for name, y in zip(_SOLVERS, rates.T, strict=False)
    ]
    for label, rates in (("uncalibrated", plain), ("true matrix", ideal)):
        curves.append(Curve(label, counts, [rates[0, -1]] * len(counts), reference=True))
    title = f"Where the carriers lie: {_MISMATCHES_DB[0]} dB, Eb/N0 of {JUDGED_EBN0_DB} dB"
    panels.append(Panel(title, "Calibration carriers K", BER_LABEL, curves, log_y=True))
    return Results(panels, _claims(plain[:, -1], ideal[:, -1], solved[..., -1], placed["adjacent"][len(_FEW) :]))


EXPERIMENT = Experiment(
    "petermann-9",
    "Carriers that a coupled array needs",
    f"{LINK} The antennas are coupled dipoles, on ports that reflect 0.1 with a variance of -30 dB. TLS solves for two "
    f"full matrices, by SVD or by at most 50 conjugate gradients. {ASSUMED} Also assumed: a row of dipoles "
    f"{_SPACING_WAVELENGTHS} wavelengths apart, and gradients that start from no calibration. Claims are judged at an "
    f"Eb/N0 of {JUDGED_EBN0_DB} dB. {_BATCHES * _DRAWS} draws, each scored on {_SCORED} subcarriers. The third panel "
    "is not in the paper.",
    _tasks,
    _conclude,
)
