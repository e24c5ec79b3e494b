"""Fig. 8: the round-trip estimator's error after each iteration."""

from itertools import islice

import numpy as np

from testbed.core.results import Claim, Curve, Panel, Results
from testbed.estimators.assisted.alternating import STEPS
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, ECHO, LEVEL_DB, USERS, size, stream
from testbed.experiments.papers.raeesi.hardware import FrontEnds
from testbed.experiments.papers.raeesi.methods import NEAREST, ROUND_TRIPS, errors, round_trip_steps
from testbed.experiments.papers.raeesi.pilots import RoundTrip
from testbed.experiments.papers.raeesi.scores import ERROR_LABEL, SUBSTANTIAL_PERCENT

_LEVELS_DB, _MOST_STEPS, _SIDES = (-15, LEVEL_DB), 12, ("array", "users")


def trial(level_db: float, draws: int, subcarriers: int) -> Result:
    """Return the array's and the users' mean error [step], when gains and reflections have the variance `level_db`."""
    found = []
    for draw in range(draws):
        truth = FrontEnds.drawn(USERS, level_db, level_db, stream("hardware", draw)).mismatch
        steps = round_trip_steps(RoundTrip.through(truth, subcarriers, stream("echo", draw)), ROUND_TRIPS[NEAREST])
        found.append([errors(estimate, truth) for estimate in islice(steps, _MOST_STEPS)])
    return {side: np.mean([[step[side] for step in draw] for draw in found], axis=0) for side in _SIDES}


def _claim(one: Result) -> Claim:
    array, users = (100 * (np.array(one[side]) / one[side][-1] - 1) for side in _SIDES)
    return Claim(
        f"Iterations needed with variances of {one['level_db']} dB",
        f"{STEPS} are enough",
        f"after {STEPS}, the array's error is {array[STEPS - 1]:+.1f}% from that after {_MOST_STEPS} and the users' "
        f"{users[STEPS - 1]:+.1f}%; after 1, {array[0]:+.0f}% and {users[0]:+.0f}%",
        max(abs(array[STEPS - 1]), abs(users[STEPS - 1])) < SUBSTANTIAL_PERCENT,
        f"Both errors within {SUBSTANTIAL_PERCENT:g}% of those after {_MOST_STEPS}",
    )


def _conclude(trials: Trials) -> Results:
    steps = list(range(1, _MOST_STEPS + 1))
    curves = [Curve(f"{side}, {one['level_db']} dB", steps, one[side]) for one in trials for side in _SIDES]
    return Results([Panel("Fig. 8", "Iteration", ERROR_LABEL, curves, log_y=True)], list(map(_claim, trials)))


EXPERIMENT = Experiment(
    "raeesi-8",
    "How many iterations the round trip's estimator needs",
    f"{ARRAY} {ECHO} D = 1. The gains' and the reflections' variances are varied together.",
    lambda quick: [Task(trial, level_db=level_db, **size(quick)) for level_db in _LEVELS_DB],
    _conclude,
)
