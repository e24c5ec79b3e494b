"""Figure 4: EM step by step, for several values of its regularisation constant."""

from itertools import islice

import numpy as np

from testbed.core.arrays import Index, Real, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.core.soundings import Soundings
from testbed.estimators.aml import aml
from testbed.estimators.ls import ls
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.vieira.array import GENTLE, Array, columns_for, sounded, sums_of
from testbed.experiments.papers.vieira.steps import em_steps
from testbed.experiments.papers.vieira.words import IF_GENTLE, PLACES, at_places, in_db

_NOISE_VAR = 1e-4
_EPSILONS = (0.0, 0.001, 0.01, 0.1)
_RESTARTS = 16
_STEPS_SHOWN = (400, 60)


def descent(columns: int, steepness: float, epsilon: float, draws: int, steps: int) -> Result:
    """Run EM from the GMM estimate. Return the MSE as `error` [step, place], and `aml` and `bound` as [place].

    Some draws are also started from random phases. `apart` [draw] is the squared distance between the results of the
    two starts, divided by the MSE.
    """
    array, rng = Array(columns, steepness), np.random.default_rng(4)
    scene = array.narrowband(draws, rng)
    h = sounded(scene.clean, _NOISE_VAR, rng).h
    h = np.concatenate([h, h[..., :_RESTARTS]], axis=3)
    sums = sums_of(Soundings(h, np.arange(h.shape[3]), noise_var=_NOISE_VAR))
    start = ls(sums, array.reference)
    start[:, draws:] = np.exp(2j * np.pi * rng.random((array.antennas, _RESTARTS)))
    error = []
    for estimate in islice(em_steps(sums, start, array.reference, epsilon, _NOISE_VAR), steps + 1):
        error.append(scene.squared_error(estimate[:, :draws]))
    return {
        "error": np.array(error)[:, array.watched],
        "aml": scene.squared_error(aml(sums, array.reference)[:, :draws])[array.watched],
        "bound": array.bound(_NOISE_VAR)[array.watched],
        "apart": power(estimate[:, draws:] - estimate[:, :_RESTARTS]).mean(axis=0) / error[-1].mean(),
    }


def steps_to_settle(error_db: Real) -> Index:
    """Return the step [...] from which `error_db` [..., step, place] stays within 1 dB of its final value."""
    away = (np.abs(error_db - error_db[..., -1:, :]) > 1).any(axis=-1)
    return (away * np.arange(1, away.shape[-1] + 1)).max(axis=-1)


def _tasks(quick: bool) -> list[Task]:
    size = {"draws": 16, "steps": 40} if quick else {"draws": 96, "steps": 800}
    runs = [*((1.0, epsilon) for epsilon in _EPSILONS), (GENTLE, _EPSILONS[-1])]
    return [
        Task(descent, columns=columns_for(quick), steepness=steepness, epsilon=epsilon, **size)
        for steepness, epsilon in runs
    ]


def _claims(trials: Trials, error_db: Real, gentle: Result) -> list[Claim]:
    """Judge the claims from `error_db` [epsilon, step, place]. `gentle` is a trial with the `GENTLE` coupling."""
    array, settled, end_db = Array(trials[0]["columns"]), steps_to_settle(error_db), error_db[:, -1]
    best = 1 + int(end_db[1:].sum(axis=1).argmin())
    gain_db, over_aml_db = end_db[0] - end_db[best], end_db[0] - in_db(trials[0]["aml"])
    same = np.array([trial["apart"] for trial in trials[1:]]) < 0.1
    return [
        Claim(
            "With no regularisation, iterating from GMM gives the EM result of figure 3",
            "the errors match",
            f"over `aml` by {at_places(over_aml_db)}",
            bool(np.abs(over_aml_db).max() <= 1),
            "within 1 dB at the last step",
            "`aml` starts from averaged Argos, which drops weak links, and stops within 100 steps. Further steps fit "
            "the links that hold only noise more closely, which raises the likelihood and also the error at the edge.",
        ),
        Claim(
            "A larger regularisation constant converges sooner",
            "it does",
            ", ".join(f"{steps} steps at {epsilon:g}" for steps, epsilon in zip(settled, _EPSILONS, strict=True)),
            bool(np.all(np.diff(settled) <= 0) and settled[-1] < settled[0]),
            "the steps to stay within 1 dB of the end fall as it grows",
        ),
        Claim(
            "With a good regularisation constant, EM needs far fewer steps than there are antennas",
            "a few steps",
            f"{settled[1:].min()} steps for {array.antennas} antennas",
            bool(settled[1:].min() <= array.antennas / 5),
            "at most a fifth as many",
            f"A step carries a correction only as far as the coupling reaches, which we assumed: {IF_GENTLE}, "
            f"{steps_to_settle(in_db(gentle['error']))} steps are enough.",
        ),
        Claim(
            "A good regularisation constant lowers the error",
            "below that with none, and perhaps below the bound",
            f"at {_EPSILONS[best]:g}, by {at_places(gain_db)}; that is over the bound by "
            f"{at_places(end_db[best] - in_db(trials[0]['bound']))}",
            bool(gain_db.min() > 0),
            "lower than with none in both places",
        ),
        Claim(
            "With regularisation, the start does not matter",
            "one fixed point",
            f"{same.sum()} of {same.size} starts at random phases end where the start at GMM does",
            bool(same.all()),
            "all end closer than a tenth of the squared error",
        ),
    ]


def _conclude(every_trial: Trials) -> Results:
    *trials, gentle = every_trial
    error_db, bound_db = in_db([trial["error"] for trial in trials]), in_db(trials[0]["bound"])
    panels = []
    for place, (title, most) in enumerate(zip(PLACES, _STEPS_SHOWN, strict=True)):
        shown = error_db[:, : most + 1, place]
        steps = range(shown.shape[1])
        curves = [Curve(f"ε = {one:g}", steps, own.tolist()) for one, own in zip(_EPSILONS, shown, strict=True)]
        curves.append(Curve("the paper's bound", [0, steps[-1]], [bound_db[place]] * 2, reference=True))
        panels.append(Panel(title, "Step", "Mean squared error (dB)", curves))
    return Results(panels, _claims(trials, error_db, gentle))


EXPERIMENT = Experiment(
    "vieira-4",
    "How EM converges, and what regularisation does",
    "The array of vieira-3 at 1/N0 = 40 dB: 96 draws, and 800 steps from GMM. The constants are ours, as the paper's "
    "are only in its plot. Unlike the paper's, the product's step rescales the coefficients to a mean power of 1, "
    "which changes what a given constant does.",
    _tasks,
    _conclude,
)
