"""Fig. 11: round-trip calibration against two self-calibration methods, over the level of port reflections."""

from testbed.core.results import Claim, Results
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.raeesi.baseline import ARRAY, ECHO, KNOWN, REFLECTIONS_DB, RIVALS, point
from testbed.experiments.papers.raeesi.methods import ARGOS, NEAREST, NEIGHBOUR_LS
from testbed.experiments.papers.raeesi.scores import REFLECTION_LABEL, FigureScores

_METHODS = (NEAREST, ARGOS, NEIGHBOUR_LS, KNOWN)


def _conclude(trials: Trials) -> Results:
    scores = FigureScores(trials, REFLECTIONS_DB, REFLECTION_LABEL, _METHODS)
    lead = scores.lead(NEAREST)
    grows = Claim(
        "The round trip's lead grows with the reflections",
        "no number given",
        f"with ZF, {lead[0]:.1f} bit/s/Hz at {REFLECTIONS_DB[0]} dB and {lead[-1]:.1f} at {REFLECTIONS_DB[-1]} dB",
        bool((lead[1:] > lead[:-1]).all()),
        "With ZF, at every step",
    )
    return Results(scores.efficiency_panels("Fig. 11"), [scores.always_leads(NEAREST, "at every level"), grows])


EXPERIMENT = Experiment(
    "raeesi-11",
    "Spectral efficiency against the ports' reflections",
    f"{ARRAY} {ECHO} {RIVALS} The range of levels is assumed.",
    lambda quick: [point(quick, _METHODS, reflection_db=level_db) for level_db in REFLECTIONS_DB],
    _conclude,
)
