"""Fig. 5: out to what distance D the estimator should model coupling between antennas."""

import numpy as np

from testbed.core.arrays import Mask, Real
from testbed.core.results import Claim, Results
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, ECHO, REFLECTIONS_DB, point
from testbed.experiments.papers.raeesi.methods import DIAGONAL, NEAREST, WITH_CORNERS
from testbed.experiments.papers.raeesi.scores import REFLECTION_LABEL, FigureScores, crossing

_METHODS = (DIAGONAL, NEAREST, WITH_CORNERS)
_TOLERANCE_DB = 2


def _levels(holds: Mask) -> str:
    return f"at {', '.join(map(str, np.array(REFLECTIONS_DB)[holds]))} dB" if holds.any() else "at no level"


def _overtakes(measure: str, paper_db: float, advantage: Real) -> Claim:
    level_db = crossing(REFLECTIONS_DB, advantage)
    return Claim(
        f"The port reflection level above which D = 1 beats D = 0 in {measure}",
        f"{paper_db} dB",
        f"{level_db:.1f} dB" if np.isfinite(level_db) else "at no level" if level_db > 0 else "at every level",
        abs(level_db - paper_db) <= _TOLERANCE_DB,
        f"Within {_TOLERANCE_DB} dB",
    )


def _conclude(trials: Trials) -> Results:
    scores = FigureScores(trials, REFLECTIONS_DB, REFLECTION_LABEL, _METHODS)
    array, users = (np.array([scores.error(method, side) for method in _METHODS]) for side in ("array", "users"))
    efficiency = np.array([scores.efficiency(method) for method in _METHODS])
    diagonal_best, corners_best = users.argmin(axis=0) == 0, array.argmin(axis=0) == 2
    claims = [
        _overtakes("the array's error", -21, np.log(array[0] / array[1])),
        _overtakes("ZF's spectral efficiency", -22, efficiency[1] - efficiency[0]),
        Claim(
            "D = 0 gives the users' coefficients the lowest error",
            "at every level",
            _levels(diagonal_best),
            bool(diagonal_best.all()),
            "The lowest of the three at every level",
            f"D = 0 is never more than {100 * (users[0] / users.min(axis=0) - 1).max():.0f}% above the lowest. The "
            "coupling that it leaves out grows with the reflections, and our range may be wider than the paper's.",
        ),
        Claim(
            "D = 1.41 gives the array the lowest error",
            "at no level, with 20 users",
            _levels(corners_best),
            not corners_best.any(),
            "The lowest of the three at no level",
        ),
    ]
    panels = [
        scores.error_panel(f"Fig. 5a: the {side}", [scores.error_curve(method, side) for method in _METHODS])
        for side in ("array", "users")
    ]
    return Results([*panels, *scores.efficiency_panels("Fig. 5b")], claims)


EXPERIMENT = Experiment(
    "raeesi-5",
    "How far coupling should be estimated, against the ports' reflections",
    f"{ARRAY} {ECHO} D is in antenna spacings. The range of levels is assumed, and that Fig. 5b's threshold is ZF's.",
    lambda quick: [point(quick, _METHODS, reflection_db=level_db) for level_db in REFLECTIONS_DB],
    _conclude,
)
