"""Fig. 11: bit errors against the CORDIC's micro-rotations and word length."""

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.petermann.bit_errors import Traffic
from testbed.experiments.papers.petermann.calibration import (
    calibrated,
    calibrated_in_fixed_point,
    diagonal_rows,
    equations_of,
)
from testbed.experiments.papers.petermann.channels import ANTENNAS, Sites, estimated, spread
from testbed.experiments.papers.petermann.cordic import Cordic
from testbed.experiments.papers.petermann.criteria import (
    ASSUMED,
    BER_LABEL,
    JUDGED_EBN0_DB,
    LINK,
    SAME,
    listed,
    mean_of,
    times,
)

_MISMATCH_DB, _CARRIERS = -20, (1, 3, 6)
# Each format is (word bits, fractional bits, whether shifts round).
_FORMATS = {
    "16 bits": (16, 12, False),
    "14 bits": (14, 10, False),
    "16 bits, shifts that round": (16, 12, True),
    "14 bits, shifts that round": (14, 10, True),
}
_ROTATIONS, _ENOUGH = (6, 8, 9, 10, 11, 12, 14, 16), 11
_DRAWS, _SCORED = 800, 12


def trial(antennas: int, carriers: int, rotations: list[int], draws: int) -> Result:
    """Return bit error rates: `floating` by SVD, and `fixed` [format, rotations].

    Every number of carriers K gets the same sites and traffic.
    """
    rng = np.random.default_rng(11)
    sites = Sites.drawn(rng, draws, _MISMATCH_DB, antennas)
    uplink, downlink = sites.links(spread(_SCORED))
    traffic, heard = Traffic.over(downlink, rng), estimated(uplink, rng)
    sounded = estimated(sites.links(spread(carriers)), rng)
    rows = diagonal_rows(*sounded)

    def rate(cordic: Cordic) -> float:
        return traffic.error_rates(calibrated_in_fixed_point(heard, rows, cordic), [JUDGED_EBN0_DB])[0]

    return {
        "floating": traffic.error_rates(calibrated(heard, *equations_of(*sounded).solve("tls")), [JUDGED_EBN0_DB])[0],
        "fixed": [
            [rate(Cordic(word_bits, fraction_bits, count, rounding)) for count in rotations]
            for word_bits, fraction_bits, rounding in _FORMATS.values()
        ],
    }


def _tasks(quick: bool) -> list[Task]:
    if quick:
        return [Task(trial, antennas=2, carriers=count, rotations=(10, 11), draws=8) for count in (1, 2)]
    return [Task(trial, antennas=ANTENNAS, carriers=count, rotations=_ROTATIONS, draws=_DRAWS) for count in _CARRIERS]


def _claims(carriers: list[int], rotations: list[int], floating: Real, fixed: Real) -> list[Claim]:
    """Judge the claims from the bit error rates `floating` [carriers] and `fixed` [carriers, format, rotations]."""
    long, short, long_rounded, short_rounded = fixed.swapaxes(0, 1)
    enough, counts = rotations.index(_ENOUGH), f"with K = {listed(carriers, 'd')}"
    left = times(long[:, enough], long[:, enough:].min(axis=1))
    excess = times(long[:, enough:].min(axis=1), floating)
    rise, rise_rounded = (times(one[:, -1], one[:, rotations.index(10)]) for one in (short, short_rounded))
    return [
        Claim(
            f"More than {_ENOUGH} micro-rotations gain nothing",
            "no improvement",
            f"at 16 bits, {_ENOUGH} give {listed(left)} times the least bit errors of {_ENOUGH} or more, {counts}",
            left.max() < SAME,
            "within a tenth of that least, for every K",
        ),
        Claim(
            "16 bits, 12 of them fractional, do as well as floating point",
            "very close",
            f"at best {listed(excess)} times the bit errors of SVD, {counts}",
            excess.max() < SAME,
            f"within a tenth for every K, with {_ENOUGH} micro-rotations or more",
            "Our bit shifts truncate. Shifts that round give "
            f"{listed(times(long_rounded[:, enough:].min(axis=1), floating))} times. The paper gives neither its "
            "rounding nor the level of its input.",
        ),
        Claim(
            "At 16 bits, more carriers help",
            "no number given",
            f"{listed(long[:, enough], '.2e')}, {counts}",
            bool(np.all(np.diff(long[:, enough]) < 0)),
            f"each step in K lowers the bit errors, with {_ENOUGH} micro-rotations",
            "The bits that shifts drop hide what the last carriers gain, so the draws decide between those. "
            f"Shifts that round give {listed(long_rounded[:, enough], '.2e')}.",
        ),
        Claim(
            "At 14 bits, more carriers do harm",
            "K = 1 is best",
            f"at best {listed(short.min(axis=1), '.2e')}, {counts}",
            short.min(axis=1).argmin() == 0,
            "K = 1 has the lowest point of all the curves",
            "Perhaps the level of the input, which the paper does not give. Ours is the same for every K. Scaled by "
            "1 / sqrt(K), as a guard against overflow would, K = 1 was best when tried with 10 micro-rotations.",
        ),
        Claim(
            "At 14 bits, more than 10 micro-rotations do harm",
            "bit errors rise",
            f"{rotations[-1]} give {listed(rise)} times the bit errors of 10, {counts}; "
            f"{listed(rise_rounded)} if shifts round",
            rise.max() > SAME,
            "over a tenth more with the most micro-rotations than with 10, for some K",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    carriers, rotations = [one["carriers"] for one in trials], list(trials[0]["rotations"])
    floating, fixed = (np.array([mean_of(trials, key, carriers=k) for k in carriers]) for key in ("floating", "fixed"))
    references = [
        Curve(f"K = {count}, floating point", rotations, [y] * len(rotations), reference=True)
        for count, y in zip(carriers, floating, strict=True)
    ]
    panels = [
        Panel(
            name,
            "Micro-rotations",
            BER_LABEL,
            [Curve(f"K = {k}", rotations, y.tolist()) for k, y in zip(carriers, rates, strict=True)] + references,
            log_y=True,
        )
        for name, rates in zip(_FORMATS, fixed.swapaxes(0, 1), strict=True)
    ]
    return Results(panels, _claims(carriers, rotations, floating, fixed))


EXPERIMENT = Experiment(
    "petermann-11",
    "Micro-rotations and word length of a CORDIC solver",
    f"{LINK} The gains are mismatched by {_MISMATCH_DB} dB, and Eb/N0 is {JUDGED_EBN0_DB} dB. A bit-true model solves "
    f"by two QR steps, with 12 of 16 bits fractional, or 10 of 14. The coded curves are left out. {ASSUMED} Also "
    "assumed: K = 1, 3 or 6, links of mean power 1 at the solver's input, shifts that drop bits, and a growth that is "
    f"undone after each rotation. {_DRAWS} draws, each scored on {_SCORED} subcarriers. Shifts that round are not "
    "in the paper. A quick run has 2 antennas and 2 users.",
    _tasks,
    _conclude,
)
