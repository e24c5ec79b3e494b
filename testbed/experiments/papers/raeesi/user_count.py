"""Fig. 9: round-trip calibration against two self-calibration methods, over the number of users."""

import numpy as np

from testbed.core.results import Claim, Results
from testbed.experiments.engine import Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, ECHO, KNOWN, RIVALS, point
from testbed.experiments.papers.raeesi.efficiency import COHERENCE_SYMBOLS
from testbed.experiments.papers.raeesi.methods import ARGOS, DIAGONAL, NEAREST, NEIGHBOUR_LS
from testbed.experiments.papers.raeesi.scores import FigureScores, crossing

_USERS, _ENOUGH_USERS = (10, 20, 30, 40, 50, 60, 70, 80), 20
_ROUND_TRIP, _OTHERS = "round trip", (ARGOS, NEIGHBOUR_LS, KNOWN)


def _tasks(quick: bool) -> list[Task]:
    return [point(quick, (NEAREST if users >= _ENOUGH_USERS else DIAGONAL, *_OTHERS), users) for users in _USERS]


def _error_claims(scores: FigureScores) -> list[Claim]:
    first = _USERS.index(_ENOUGH_USERS)
    ours, argos, neighbours = (scores.error(name) for name in (_ROUND_TRIP, ARGOS, NEIGHBOUR_LS))
    rescaled, left_out = (scores.error(_ROUND_TRIP, part)[first] for part in ("array, rescaled", "left out"))
    excess = (scores.each_error(_ROUND_TRIP) - scores.each_error(NEIGHBOUR_LS))[first]
    return [
        Claim(
            f"The array's error from {_ENOUGH_USERS} users up",
            "of the order of 1e-3",
            f"{ours[first]:.1e} with {_ENOUGH_USERS} users, {ours[first + 1]:.1e} with {_USERS[first + 1]}, "
            f"and {ours[-1]:.1e} with {_USERS[-1]}",
            np.abs(np.log10(ours[first:] / 1e-3)).max() <= 0.5,
            "Within half a decade, 3.2e-4 to 3.2e-3, at every count",
            f"With {_ENOUGH_USERS} users, {left_out:.1e} is coupling beyond D = 1, {ours[first] - rescaled:.1e} is the "
            f"scalar that the two sides share, and {rescaled - left_out:.1e} comes from the pilots' noise. The paper "
            "may mean the decade from 1e-3 to 1e-2: its figure's values are not in its text.",
        ),
        Claim(
            "The round trip has the lowest error of the three",
            f"from {_ENOUGH_USERS} users up",
            f"at most {ours[first:].max():.1e}, against {neighbours.mean():.1e} for neighbour LS",
            bool((ours < np.minimum(argos, neighbours))[first:].all()),
            f"The lowest at every count from {_ENOUGH_USERS} up",
            f"The curves cross at {crossing(_USERS, neighbours - ours):.1f} users. With {_ENOUGH_USERS} they differ by "
            f"{excess.mean():.1e}, and that has a standard error of {excess.std() / len(excess) ** 0.5:.1e}.",
        ),
        Claim(
            "Argos has the highest error",
            "no number given",
            f"{argos.mean():.1e}, against at most {max(ours.max(), neighbours.max()):.1e}",
            bool((argos > np.maximum(ours, neighbours)).all()),
            "The highest at every count",
        ),
    ]


def _efficiency_claims(scores: FigureScores) -> list[Claim]:
    lead, at_70 = scores.lead(_ROUND_TRIP), _USERS.index(70)
    best = {name: _USERS[scores.efficiency(name).argmax()] for name in scores.names}
    least = np.minimum(lead, scores.lead(_ROUND_TRIP, "mrt"))
    why_behind = (
        f"It leads with both from {crossing(_USERS, least):.0f} users up. With {_USERS[0]}, the others' downlink "
        f"pilots take only {_USERS[0] / COHERENCE_SYMBOLS:.0%} of the time, and tell each user its present gain. "
        f"Without them even the true mismatch gives a lead of {scores.lead(KNOWN)[0]:+.1f} bit/s/Hz with ZF, and "
        f"{scores.lead(KNOWN, 'mrt')[0]:+.1f} with MRT."
    )
    return [
        scores.always_leads(_ROUND_TRIP, "at every count", why_behind),
        Claim(
            "The round trip's lead grows with the number of users",
            "no number given",
            f"{', '.join(f'{one:.0f}' for one in lead[: at_70 + 1])} bit/s/Hz with ZF for {_USERS[0]} to 70 users",
            np.diff(lead[: at_70 + 1]).min() > 0,
            "With ZF, at every step up to 70 users",
        ),
        Claim(
            "The round trip's lead with 70 users",
            "of the order of 100 bit/s/Hz",
            f"{lead[at_70]:.0f} bit/s/Hz with ZF, and {scores.lead(_ROUND_TRIP, 'mrt')[at_70]:.0f} with MRT",
            abs(lead[at_70] - 100) <= 25,
            "Within a quarter, with ZF",
        ),
        Claim(
            "The best number of users for ZF after the round trip",
            "about 60",
            str(best[_ROUND_TRIP]),
            best[_ROUND_TRIP] == 60,
            "60, in steps of 10",
        ),
        Claim(
            "The best number of users for ZF after self-calibration",
            "40 to 50",
            f"{best[ARGOS]} for Argos, {best[NEIGHBOUR_LS]} for neighbour LS",
            {best[ARGOS], best[NEIGHBOUR_LS]} <= {40, 50},
            "40 or 50 for both, in steps of 10",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    scores = FigureScores(trials, _USERS, "Users", (_ROUND_TRIP, *_OTHERS))
    compared = [scores.error_curve(name, "array") for name in (_ROUND_TRIP, ARGOS, NEIGHBOUR_LS)]
    parts = [
        scores.error_curve(_ROUND_TRIP, part, part, reference=part == "left out")
        for part in ("array", "array, rescaled", "users", "users, rescaled", "left out")
    ]
    panels = [
        scores.error_panel("Fig. 9a: the array", compared),
        scores.error_panel("The round trip, with and without the shared scalar", parts),
        *scores.efficiency_panels("Fig. 9b"),
    ]
    return Results(panels, _error_claims(scores) + _efficiency_claims(scores))


EXPERIMENT = Experiment(
    "raeesi-9",
    "Error and spectral efficiency against the number of users",
    f"{ARRAY} {ECHO} D is 0 below {_ENOUGH_USERS} users and else 1. {RIVALS}",
    _tasks,
    _conclude,
)
