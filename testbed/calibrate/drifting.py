"""Solves soundings in which each radio's phase drifts from round to round, as a run solves its rounds."""

from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from testbed.calibrate.series import link_series
from testbed.core.arrays import Index, Real
from testbed.core.links import Links
from testbed.core.run_config import Method
from testbed.core.solution import Solved
from testbed.core.soundings import Soundings


class Tracked(NamedTuple):
    """The solution for the last round, that round's links, and the drift [round, antenna] against that round.

    `phase_rad` has a row only for the rounds in the average, which starts again if the array changes in another way.
    """

    solved: Solved
    last: Links
    phase_rad: Real


def solve_drifting(soundings: Soundings, links: Links, method: Method, radio: Index) -> Tracked:
    """Average all the rounds, each rotated to the last one's radio phases. `radio` is [antenna]."""
    last = links.of_one_round(links.rounds - 1)
    # A round of a cycle holds each link's newest measurement, so it spans several periods.
    is_cycle = bool(np.ptp(last.link_time_s) > 0.9 * (soundings.tracking_period_s or np.inf))
    series = link_series(replace(method, average_rounds=links.rounds), soundings.frequency_hz, radio, is_cycle)
    steps_rad: list[Real] = []
    for index in range(links.rounds):
        solved = series.add(links.of_one_round(index))
        if solved.phasor is None:
            steps_rad.clear()
        else:
            steps_rad.append(np.angle(solved.phasor).astype(np.float64))
    return Tracked(solved, last, -np.cumsum([np.zeros(len(radio)), *steps_rad[::-1]], axis=0)[::-1])


def aligned_copy(soundings: Soundings, phase_rad: Real) -> Soundings:
    """The last rounds of `soundings`, without the drift `phase_rad` [round, antenna] of their coefficients."""
    measured = np.isfinite(soundings.h) & (soundings.h != 0)
    two_way = (measured & measured.swapaxes(1, 2)).any(axis=3) & ~np.eye(len(soundings.antenna), dtype=bool)
    rounds = np.flatnonzero(two_way.any(axis=(1, 2)))[-len(phase_rad) :]
    # Rotating what antenna j sent rotates t_j, and so f_j.
    arrays: dict[str, Any] = {
        "h": soundings.h[rounds] * np.exp(-1j * phase_rad)[:, None, :, None].astype(soundings.h.dtype),
        "noise_var": np.broadcast_to(np.asarray(soundings.noise_var), soundings.h.shape)[rounds],
        "time_s": np.asarray(soundings.time_s)[rounds],
        "tracking_period_s": None,
    }
    return Soundings(**vars(soundings) | arrays)
