"""Fig. 10: the error of the calibrated channel when the users feed back their downlink in a few bits."""

import numpy as np

from testbed.core.arrays import Complex, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.estimators.assisted.feedback import quantised
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.petermann.calibration import calibrated, equations_of
from testbed.experiments.papers.petermann.channels import Sites, estimated, spread
from testbed.experiments.papers.petermann.criteria import CLEAR, listed, mean_of

_ANTENNAS, _RICE_DB = 2, 10
# Two gains and two estimates each add their variance, which makes about the paper's 10% and 0.2%.
_MISMATCH_DB, _ESTIMATION_VAR = -13, 1e-3
_CARRIERS, _BITS = (1, 6), (2, 3, 4, 5, 6, 7, 8)
_BATCHES, _DRAWS, _SCORED = 4, 1000, 8


def reported(downlink: Complex, bits: int) -> Complex:
    """Quantise `downlink` [draw, subcarrier, antenna, user], with a separate full scale for each user and draw."""
    by_user = np.moveaxis(downlink, 0, 2)
    return np.moveaxis(quantised(by_user.reshape(*by_user.shape[:2], -1), bits).reshape(by_user.shape), 2, 0)


def trial(carriers: int, draws: int, seed: int) -> Result:
    """Squared errors against a later estimate of the downlink, in percent of its power. `coarse` is [bits]."""
    rng = np.random.default_rng([10, seed])
    sites = Sites.drawn(rng, draws, _MISMATCH_DB, _ANTENNAS).in_sight(rng, _RICE_DB)
    heard, measured = estimated(sites.links(spread(_SCORED)), rng, _ESTIMATION_VAR)
    uplink, downlink = estimated(sites.links(spread(carriers)), rng, _ESTIMATION_VAR)

    def error_percent(believed: Complex) -> float:
        return float(100 * power(believed - measured).sum() / power(measured).sum())

    def after(report: Complex) -> float:
        return error_percent(calibrated(heard, *equations_of(uplink, report).solve("tls")))

    return {
        "plain": error_percent(heard),
        "ideal": error_percent(sites.truly_calibrated(heard)),
        "exact": after(downlink),
        "coarse": [after(reported(downlink, bits)) for bits in _BITS],
    }


def _tasks(quick: bool) -> list[Task]:
    draws, batches = (20, 1) if quick else (_DRAWS, _BATCHES)
    return [Task(trial, carriers=count, draws=draws, seed=seed) for count in _CARRIERS for seed in range(batches)]


def _conclude(trials: Trials) -> Results:
    plain, ideal = (float(mean_of(trials, key)) for key in ("plain", "ideal"))
    exact, coarse = (np.array([mean_of(trials, key, carriers=k) for k in _CARRIERS]) for key in ("exact", "coarse"))
    curves = [Curve(f"K = {count}", _BITS, y.tolist()) for count, y in zip(_CARRIERS, coarse, strict=True)]
    levels = {f"K = {count}, exact feedback": y for count, y in zip(_CARRIERS, exact, strict=True)}
    levels |= {"uncalibrated": plain, "true coefficients": ideal}
    curves += [Curve(label, _BITS, [y] * len(_BITS), reference=True) for label, y in levels.items()]
    four, five = (coarse[:, _BITS.index(bits)] / exact for bits in (4, 5))
    counts = f"with K = {listed(_CARRIERS, 'd')}"
    claims = [
        Claim(
            "With exact feedback, calibration removes the mismatch",
            "from about 10% to 0.2%",
            f"from {plain:.1f}% to {listed(exact)}% {counts}; true coefficients leave {ideal:.2f}%",
            exact.max() < CLEAR * ideal,
            "under twice what the true coefficients leave; that level and the 10% are inputs, not results",
        ),
        Claim(
            "5 bits for each real value suffice",
            "comparable to exact feedback",
            f"{listed(five)} times its error, {counts}",
            five.max() < CLEAR,
            "under twice its error, with either K",
        ),
        Claim(
            "4 bits for each real value do not suffice",
            "about ten times the error of exact feedback",
            f"{listed(four)} times its error, {counts}",
            bool(np.any(np.abs(np.log10(four) - 1) < 0.5)),
            "nearer to 10 times than to 1 or 100 on a log scale, with either K",
            "A uniform quantiser adds four times the error for each bit less "
            f"(here {listed((four - 1) / (five - 1), '.1f')}), "
            "so where 5 bits give under twice the error, 4 give under five times. The paper's one fixed channel may "
            "have rounded badly at 4 bits; it does not describe its quantiser.",
        ),
    ]
    labels = ("Bits for each real value", "Mean squared error of the channel (%)")
    return Results([Panel("2 antennas and 2 users in line of sight", *labels, curves, log_y=True)], claims)


EXPERIMENT = Experiment(
    "petermann-10",
    "Bits that the feedback needs",
    "Simulated, where the paper measures its demonstrator: 2 uncoupled antennas and 2 users in line of sight. Gains "
    f"mismatched by {_MISMATCH_DB} dB and estimates with an error of -30 dB stand in for its 10% before calibration "
    f"and 0.2% after. Assumed: a direct path {_RICE_DB} dB above the rest, K = 1 or 6 carriers, as its FPGA allows, "
    f"and equal steps that span the largest value in each user's report. {_BATCHES * _DRAWS:,} draws.",
    _tasks,
    _conclude,
)
