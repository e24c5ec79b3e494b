"""Figure 3: the squared error of GMM and EM against the bound, and what sounding only neighbours costs."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.estimators import BY_NAME
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.vieira.array import GENTLE, Array, columns_for, sounded, sums_of
from testbed.experiments.papers.vieira.bound import product_variance
from testbed.experiments.papers.vieira.steps import aml_from
from testbed.experiments.papers.vieira.words import COUPLING, IF_GENTLE, PLACES, at_places, in_db

NEIGHBOURS_WAVELENGTHS = 0.5**0.5

_LABELS = {
    "ls": "GMM (ls)",
    "tls": "GMM with the norm fixed (tls)",
    "aml": "EM (aml)",
    "em": "regularised EM (em)",
    "ml": "ml",
}
_BOUNDS = {"bound": "the paper's bound", "reduced": "that with only neighbours"}
_INVERSE_NOISE_DB = (25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100)


def errors(columns: int, steepness: float, inverse_noise_db: float, draws: int, seed: int) -> Result:
    """Return each estimator's MSE, each bound, and the mean of |GMM estimate / truth|, all as [place]."""
    array, rng = Array(columns, steepness), np.random.default_rng([3, seed])
    noise_var = 10 ** (-inverse_noise_db / 10)
    scene = array.narrowband(draws, rng)
    sums = sums_of(sounded(scene.clean, noise_var, rng))
    estimates = {name: BY_NAME[name](sums, array.reference) for name in _LABELS}
    estimates["from_gmm"] = aml_from(sums, estimates["ls"], array.reference)
    coupling, multipath = array.gains
    found = {name: scene.squared_error(estimate) for name, estimate in estimates.items()} | {
        "gmm_size": np.abs(estimates["ls"] / scene.coefficient).mean(axis=1),
        "bound": array.bound(noise_var),
        "turned": array.bound(noise_var, phase=np.exp(2j * np.pi * rng.random(coupling.shape))),
        "reduced": array.bound(noise_var, NEIGHBOURS_WAVELENGTHS),
        "blind": product_variance(array.paper_chains, coupling + multipath, noise_var, array.within(), array.reference),
    }
    return {name: values[array.watched] for name, values in found.items()}


def _tasks(quick: bool) -> list[Task]:
    runs = [(1.0, 16, 0), (GENTLE, 16, 0)] if quick else [(1.0, 192, 0), (1.0, 192, 1), (GENTLE, 96, 0)]
    return [
        Task(errors, columns=columns_for(quick), steepness=steepness, inverse_noise_db=level, draws=draws, seed=seed)
        for level in _INVERSE_NOISE_DB[:: 5 if quick else 1]
        for steepness, draws, seed in runs
    ]


def _means(trials: Trials, steepness: float, levels_db: list[float]) -> dict[str, Real]:
    """Return the results of `errors`, averaged over the trials, as [level, place]."""
    own = [trial for trial in trials if trial["steepness"] == steepness]
    return {
        name: np.reshape([trial[name] for trial in own], (len(levels_db), -1, len(PLACES))).mean(axis=1)
        for name in (*_LABELS, *_BOUNDS, "from_gmm", "gmm_size", "turned", "blind")
    }


def _claims(array: Array, levels_db: list[float], mean: dict[str, Real], gentle: dict[str, Real]) -> list[Claim]:
    """`mean` and `gentle` are the `_means` of the two couplings."""
    over = {name: in_db(values / mean["bound"]) for name, values in mean.items()}
    gain = over["ls"] - over["aml"]
    peak = np.unravel_index(gain.argmax(), gain.shape)
    edge_loss, beside_loss = over["reduced"][-1]
    signals = int(array.within(NEIGHBOURS_WAVELENGTHS).sum())
    return [
        Claim(
            "EM beats GMM at low SNR",
            "by about 10 dB in places",
            f"by up to {gain[peak]:.1f} dB, at 1/N0 = {levels_db[peak[0]]} dB",
            bool(7 <= gain[peak] <= 13),
            "the largest gain is 7 to 13 dB",
            f"With the reference fixed, noise shrinks GMM's coefficients, there to {mean['gmm_size'][peak]:.0%} of "
            f"their size. Our coupling's slope is not the cause: {IF_GENTLE}, the gain is "
            f"{in_db(gentle['ls'] / gentle['aml']).max():.1f} dB. With the norm fixed instead, EM gains up to "
            f"{at_places((over['tls'] - over['aml']).max(axis=0))}. Why the paper's GMM loses less is not known.",
        ),
        *(
            Claim(
                f"{estimator} reaches the bound at high SNR",
                "it does",
                f"over it by {at_places(over[name][-1])}",
                bool(np.abs(over[name][-1]).max() <= 1),
                f"within 1 dB at 1/N0 = {levels_db[-1]} dB",
                why,
            )
            for estimator, name, why in (
                ("GMM", "ls", ""),
                (
                    "EM",
                    "aml",
                    "`aml` starts from averaged Argos, and stops when its steps are near the rounding of single "
                    "precision, before corrections have crossed the array. Started from GMM, as in the paper, "
                    f"it is over by {at_places(over['from_gmm'][-1])}.",
                ),
            )
        ),
        Claim(
            "Knowing the coupling does not lower the bound",
            "no effect at high SNR",
            f"the product's bound, which does not know it, differs by {np.abs(over['blind'][-1]).max():.2f} dB",
            bool(np.abs(over["blind"][-1]).max() <= 0.5),
            "within 0.5 dB",
        ),
        Claim(
            "The bound does not depend on the coupling's phases",
            "not at all",
            f"other phases move it by {np.abs(over['turned']).max():.3f} dB",
            bool(np.abs(over["turned"]).max() < 0.001),
            "under 0.001 dB",
        ),
        Claim(
            "Sounding only the eight neighbours raises the bound little",
            "4 dB at the edge, 2 beside the reference, with under 8 M signals",
            f"{at_places(over['reduced'][-1])}, with {signals / array.antennas:.1f} M signals; {IF_GENTLE}, "
            f"{at_places(in_db(gentle['reduced'] / gentle['bound'])[-1])}",
            bool(abs(edge_loss - 4) <= 1 and abs(beside_loss - 2) <= 1 and signals < 8 * array.antennas),
            "each within 1 dB, with under 8 M signals",
            "The loss follows from how fast the coupling falls, which we had to assume.",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    levels_db = sorted({trial["inverse_noise_db"] for trial in trials})
    mean, gentle = (_means(trials, steepness, levels_db) for steepness in (1.0, GENTLE))
    panels = [
        Panel(
            title,
            "1/N0 (dB)",
            y_label,
            [
                Curve(label, levels_db, in_db(mean[name] / unit)[:, place].tolist(), reference=name in _BOUNDS)
                for name, label in (_LABELS | _BOUNDS).items()
            ],
        )
        for y_label, unit in (("Mean squared error (dB)", 1), ("Error over the bound (dB)", mean["bound"]))
        for place, title in enumerate(PLACES)
    ]
    return Results(panels, _claims(Array(trials[0]["columns"]), levels_db, mean, gentle))


EXPERIMENT = Experiment(
    "vieira-3",
    "GMM and EM against the Cramér-Rao bound",
    "4 x 25 antennas with the paper's chains (its 0.2 M - m read as 0.2 (M - m)) and multipath, every link used, 384 "
    f"draws. {COUPLING} The range of 1/N0 is ours, and the edge is a corner. GMM is `ls`. EM is `aml`, which starts "
    "from averaged Argos. The draws stand as subcarriers, so that start and `ml` see each link's mean power. The "
    "reduced set reaches 0.71 wavelengths: the paper prints 1.41, but counts eight neighbours. What that set costs "
    "rests on the assumed slope.",
    _tasks,
    _conclude,
)
