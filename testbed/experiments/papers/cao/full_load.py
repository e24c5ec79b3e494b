"""Figs 11 to 13: the phase error of a delayed calibration, and its cost to 16 streams from 16 antennas."""

from functools import partial
from typing import Any

import numpy as np

from testbed.core.arrays import Real
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result
from testbed.experiments.papers.cao.criteria import ABOUT, SIGNIFICANT_PERCENT, is_about
from testbed.experiments.papers.cao.methods import UNWEIGHTED, errors_deg
from testbed.experiments.papers.cao.prototype import (
    DOWNLINK_SNRS_DB,
    SETTING,
    SNR_DB,
    TRACKED,
    PrototypeRoom,
    room_tasks,
)
from testbed.experiments.papers.cao.scores import (
    EFFICIENCY_LABEL,
    IDEAL,
    PooledEfficiencies,
    distribution,
    efficiencies,
)
from testbed.experiments.papers.experiment import Experiment, Trials

_HELD = ("argos", UNWEIGHTED, "averaged-argos", "tls")
_METHODS = (*_HELD, TRACKED)
_DELAYED = [(method, delay_ms) for delay_ms in (5, 10) for method in ("averaged-argos", "tls", TRACKED)]
_EDGES_DEG = np.arange(0, 30.1, 0.25)


def trial(**room_keys: Any) -> Result:
    """Simulate one room, and score each method.

    Returns the mean phase error [delay], the share of errors above each of `_EDGES_DEG` [delay, edge], and the spectral
    efficiency under zero forcing (ZF).
    """
    room = PrototypeRoom.run(methods=_HELD, **room_keys)
    errors = {
        method: np.array([errors_deg(coefficient, room.truth).ravel() for coefficient in by_delay])
        for method, by_delay in room.coefficients.items()
    }
    return {
        "mean_deg": {method: own.mean(axis=1) for method, own in errors.items()},
        "share_over": {method: np.mean(own[:, :, None] > _EDGES_DEG, axis=1) for method, own in errors.items()},
        "zf": efficiencies(room, "zf"),
    }


def _over_rooms(trials: Trials, key: str, method: str, delay_ms: float) -> Real:
    return np.mean([one[key][method][one["delays_ms"].index(delay_ms)] for one in trials], axis=0)


def _panels(trials: Trials, zf: PooledEfficiencies) -> list[Panel]:
    fresh = {method: (method, 0) for method in _METHODS}
    delayed = {f"{method}, {delay_ms} ms": (method, delay_ms) for method, delay_ms in _DELAYED}

    def of_errors(title: str, cases: dict[str, tuple[str, int]]) -> Panel:
        curves = [
            Curve(label, _EDGES_DEG.tolist(), (1 - _over_rooms(trials, "share_over", *case)).tolist())
            for label, case in cases.items()
        ]
        return Panel(title, "Phase error (degrees)", "CDF", curves)

    def of_efficiency(title: str, cases: dict[str, tuple[str, int]]) -> Panel:
        curves = [distribution(label, zf.samples(*case)) for label, case in (cases | {IDEAL: (IDEAL, 0)}).items()]
        return Panel(title, EFFICIENCY_LABEL, "CDF", curves)

    losses = [
        Curve(label, DOWNLINK_SNRS_DB, [zf.outage_loss_percent(*case, snr_db) for snr_db in DOWNLINK_SNRS_DB])
        for label, case in (fresh | {label: case for label, case in delayed.items() if case[0] == "tls"}).items()
    ]
    means = [zf.against_delay(method) for method in (*_METHODS, IDEAL)]
    return [
        of_errors("Fig. 11a, simulated: no delay", fresh),
        of_efficiency("Fig. 12a, simulated: ZF, no delay", fresh),
        Panel("Fig. 13, simulated: ZF, mean", "Calibration delay (ms)", EFFICIENCY_LABEL, means),
        of_errors("Fig. 11b, simulated: delayed", delayed),
        of_efficiency("Fig. 12b, simulated: ZF, delayed", delayed),
        Panel("Sensitivity to the assumed SNR", "Downlink SNR (dB)", "Loss at 10% outage (%)", losses),
    ]


def _error_claims(trials: Trials) -> list[Claim]:
    def mean_deg(method: str, delay_ms: float) -> float:
        return float(_over_rooms(trials, "mean_deg", method, delay_ms))

    def tail(delay_ms: float, limit_deg: float, paper_percent: float) -> Claim:
        def percent(rooms: Trials, method: str) -> float:
            return 100 * float(np.interp(limit_deg, _EDGES_DEG, _over_rooms(rooms, "share_over", method, delay_ms)))

        held, tracked = percent(trials, "tls"), percent(trials, TRACKED)
        by_room = [percent([room], "tls") for room in trials]
        return Claim(
            f"Errors over {limit_deg} degrees after {delay_ms} ms (our drift was fitted to this)",
            f"{paper_percent}%",
            f"{held:.1f}%; tracked, {tracked:.1f}%",
            is_about(held, paper_percent),
            ABOUT,
            f"Chance: a tail is hard to count in so few rooms, which range from {min(by_room):.0f}% to "
            f"{max(by_room):.0f}%. The oscillators of 160 rooms gave the paper's figure for 5 ms.",
        )

    argos, unweighted, averaged, tls = (mean_deg(method, 0) for method in _HELD)
    late_averaged, late_tls = (mean_deg(method, 10) for method in ("averaged-argos", "tls"))
    return [
        Claim(
            "Averaged Argos's error with no delay",
            "far below Argos's, and very near TLS's",
            f"{averaged:.2f} degrees ({unweighted:.2f} unweighted); Argos {argos:.2f}, TLS {tls:.2f}",
            averaged <= argos / 2 and is_about(averaged, tls),
            "at most half Argos's, and within a quarter of TLS's",
        ),
        tail(5, 10, 5),
        tail(10, 15, 10),
        Claim(
            "Averaged Argos's error with delay",
            "near TLS's",
            f"{late_averaged:.2f} degrees after 10 ms; TLS {late_tls:.2f}",
            is_about(late_averaged, late_tls),
            "within a quarter of TLS's",
        ),
    ]


def _efficiency_claims(zf: PooledEfficiencies) -> list[Claim]:
    loss, high_db = zf.outage_loss_percent, DOWNLINK_SNRS_DB[-1]

    def lost(name: str, method: str, delay_ms: float, paper_percent: float) -> Claim:
        ours, when = loss(method, delay_ms), f"after {delay_ms} ms" if delay_ms else "with no delay"
        why = (
            f"The loss depends on the downlink's SNR, which the paper does not give. We assumed {SNR_DB} dB; "
            f"at {high_db} dB it is {loss(method, delay_ms, high_db):.0f}%."
        )
        if method == "averaged-argos":
            why += (
                f" Ours also weights its paths: unweighted, it loses {loss(UNWEIGHTED, delay_ms):.0f}% and "
                f"{loss(UNWEIGHTED, delay_ms, high_db):.0f}%."
            )
        return Claim(
            f"{name}'s loss of spectral efficiency at 10% outage, {when}",
            f"{paper_percent}%",
            f"{ours:.0f}%" + f"; tracked, {loss(TRACKED, delay_ms):.0f}%" * (delay_ms > 0),
            is_about(ours, paper_percent),
            ABOUT,
            why,
        )

    averaged = [loss("averaged-argos", delay_ms) for delay_ms in (0, 5, 10)]
    held, tracked = (zf.delay_loss_percent(method, 20) for method in ("tls", TRACKED))
    return [
        lost("TLS", "tls", 0, 18),
        lost("Averaged Argos", "averaged-argos", 0, 37),
        lost("Argos", "argos", 0, 72),
        lost("TLS", "tls", 5, 46),
        lost("TLS", "tls", 10, 64),
        Claim(
            "Averaged Argos's loss from calibration delay",
            "grows further",
            "{:.0f}%, {:.0f}% and {:.0f}% after 0, 5 and 10 ms".format(*averaged),
            averaged == sorted(averaged),
            "grows at each step",
        ),
        Claim(
            "Mean efficiency falls with delay",
            "significantly",
            f"by {held:.0f}% after 20 ms with TLS; tracked, {tracked:.0f}%",
            held > SIGNIFICANT_PERCENT,
            f"by over {SIGNIFICANT_PERCENT:g}% after 20 ms",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    zf = PooledEfficiencies.pooled(trials, "zf")
    return Results(_panels(trials, zf), [*_error_claims(trials), *_efficiency_claims(zf)])


EXPERIMENT = Experiment(
    "cao-11-13",
    "The cost of calibration delay with 16 streams, simulated",
    f"{SETTING} Zero forcing serves 16 user antennas.",
    partial(room_tasks, trial),
    _conclude,
)
