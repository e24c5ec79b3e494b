"""Fig. 11: which antennas of a grid should share a group."""

from testbed.core.arrays import Real
from testbed.core.results import Claim, Results
from testbed.experiments.engine import Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.jiang.groups import grid_trial
from testbed.experiments.papers.jiang.scores import mean_db, mse_panel

_SNR_DB = (20, 30, 40, 50, 60)
_GROUPINGS = ("adjacent", "interleaved")
# Path loss exponents. The second results from applying the paper's path loss to the amplitude instead of the power.
_FREE_SPACE, _STEEP = 2, 4
_ESTIMATORS = {_FREE_SPACE: ("tls", "ml"), _STEEP: ()}


def _tasks(quick: bool) -> list[Task]:
    shared = {"snr_db": _SNR_DB, "draws": 1 if quick else 40}
    return [
        Task(grid_trial, grouping=grouping, loss_exponent=exponent, estimators=estimators, seed=seed, **shared)
        for exponent, estimators in _ESTIMATORS.items()
        for grouping in _GROUPINGS
        for seed in range(1 if quick else 5)
    ]


def _curves_db(trials: Trials, exponent: int) -> dict[str, Real]:
    return {
        f"{grouping}, {name}": mean_db(trials, f"{name} norm", grouping=grouping, loss_exponent=exponent)
        for name in (*_ESTIMATORS[exponent], "bound")
        for grouping in _GROUPINGS
    }


def _gain_db(curves_db: dict[str, Real], name: str) -> float:
    return curves_db[f"adjacent, {name}"][-1] - curves_db[f"interleaved, {name}"][-1]


def _conclude(trials: Trials) -> Results:
    free, steep = _curves_db(trials, _FREE_SPACE), _curves_db(trials, _STEEP)
    gain_db, bound_gain_db = _gain_db(free, "tls"), _gain_db(free, "bound")
    claim = Claim(
        "Interleaved groups beat columns",
        "by about 10 dB",
        f"by {gain_db:.1f} dB at {_SNR_DB[-1]} dB, and {bound_gain_db:.1f} dB in the bound",
        max(abs(gain_db - 10), abs(bound_gain_db - 10)) <= 3,
        "7 to 13 dB, in the bound and in least squares at the highest SNR",
        "Unknown. The bound agrees with our estimators, and regular interleavings gain no more. If the paper put its "
        f"path loss on the amplitude and not on the power, the gain would be {_gain_db(steep, 'bound'):.0f} dB.",
    )
    panels = [
        mse_panel(title, _SNR_DB, curves, "SNR of the nearest link (dB)")
        for title, curves in (("Fig. 11: norm and phase fixed", free), ("Path loss on the amplitude", steep))
    ]
    return Results(panels, [claim])


EXPERIMENT = Experiment(
    "jiang-11",
    "Interleaved against adjacent groups",
    "A 4 x 16 grid at half a wavelength, with free-space loss and random phases, sends in 16 groups of 4. An adjacent "
    "group is a column. The interleaved groups are the planner's, since the paper gives its own only in a picture. "
    "Assumed: 20 to 60 dB, and 200 draws. A second panel has the bounds for a loss twice as steep in dB.",
    _tasks,
    _conclude,
)
