"""The compared estimators, which use only what the array receives, and their error."""

from collections.abc import Iterator

import numpy as np

from testbed.core.arrays import Complex, power
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.soundings import Soundings
from testbed.estimators import BY_NAME
from testbed.estimators.assisted.alternating import alternating, unmixed
from testbed.experiments.papers.raeesi.hardware import MIDDLE, Mismatch, within
from testbed.experiments.papers.raeesi.pilots import RoundTrip

DIAGONAL, NEAREST, WITH_CORNERS = "round trip, D = 0", "round trip, D = 1", "round trip, D = 1.41"
# The paper's D: how many spacings apart two antennas may be and still count as coupled.
ROUND_TRIPS = {DIAGONAL: 0.0, NEAREST: 1.0, WITH_CORNERS: 2**0.5}
ARGOS, NEIGHBOUR_LS = "Argos", "neighbour LS"
# The product's estimator, and how many spacings its links may span.
SELF_CALIBRATIONS = {ARGOS: ("argos", np.inf), NEIGHBOUR_LS: ("tls", 1.0)}


def round_trip_steps(heard: RoundTrip, spacings: float) -> Iterator[Mismatch]:
    """Yield the estimate after each iteration. Subcarriers are solved separately, and averaged as in (18)."""
    downlink = unmixed(heard.echo, heard.uplink).swapaxes(1, 2)
    for matrix, factor in alternating(heard.uplink[:, None], downlink[:, None], within(spacings)):
        yield Mismatch(factor.mean(axis=0), matrix.mean(axis=0).T)


def self_calibrated(heard: Complex, method: str, users: int) -> Mismatch:
    """Estimate a diagonal mismatch from the array's soundings of itself, `heard` [rx, tx].

    Soundings give only ratios, so the result is scaled to the chains' nominal mean of 1. The estimator is called
    directly so that every antenna gets a coefficient, as in the paper; with strong reflections `testbed.estimate` would
    drop some.
    """
    estimator, spacings = SELF_CALIBRATIONS[method]
    soundings = Soundings(np.where(within(spacings), heard, np.nan)[None, :, :, None], [0])
    ratio = BY_NAME[estimator](LinkSums.from_links(Links.from_soundings(soundings)), MIDDLE)[:, 0]
    return Mismatch(Mismatch.none(users).users, np.diag(ratio / ratio.mean()))


def errors(found: Mismatch, truth: Mismatch) -> dict[str, float]:
    """The paper's normalised MSE (36) of each side, and its parts.

    (c A, B / c) is the same downlink for any c. (36) counts that as an error, and `rescaled` is what the best c leaves.
    `left out` is the share of B's power in the entries that the estimate takes as 0.
    """

    def error(value: Complex, true: Complex) -> float:
        return float(power(value - true).sum() / power(true).sum())

    best = np.vdot(found.array, truth.array) / power(found.array).sum()
    return {
        "array": error(found.array, truth.array),
        "users": error(found.users, truth.users),
        "array, rescaled": error(found.array * best, truth.array),
        "users, rescaled": error(found.users / best, truth.users),
        "left out": error(truth.array * (found.array != 0), truth.array),
    }
