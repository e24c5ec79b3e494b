"""Fig. 18: the cost of calibration delay for each precoder, with four users. The numbers come from Figs 15 and 17."""

from functools import partial
from typing import Any

import numpy as np

from testbed.core.results import Claim, Curve, Panel, Results
from testbed.experiments.engine import Result
from testbed.experiments.papers.cao.criteria import ABOUT, SIGNIFICANT_PERCENT, SLIGHT_PERCENT, is_about, percent_below
from testbed.experiments.papers.cao.prototype import (
    ANTENNAS_EACH,
    DOWNLINK_SNRS_DB,
    SETTING,
    SNR_DB,
    TRACKED,
    PrototypeRoom,
    room_tasks,
)
from testbed.experiments.papers.cao.scores import EFFICIENCY_LABEL, PooledEfficiencies, efficiencies
from testbed.experiments.papers.experiment import Experiment, Trials

# How many radios precode jointly. RZF is regularised zero forcing, and MRT is maximum ratio transmission.
_RADIOS_TOGETHER = {"rzf": 4, "clustered-rzf": 2, "local-rzf": 1, "mrt": 1}


def trial(**room_keys: Any) -> Result:
    room = PrototypeRoom.run(methods=("tls",), **room_keys).with_one_antenna_a_user()
    radio = np.arange(len(room.truth)) // ANTENNAS_EACH
    return {name: efficiencies(room, name, (radio // together).tolist()) for name, together in _RADIOS_TOGETHER.items()}


def _panels(scores: dict[str, PooledEfficiencies]) -> list[Panel]:
    def against_delay(title: str, method: str) -> Panel:
        curves = [own.against_delay(method, name) for name, own in scores.items()]
        return Panel(title, "Calibration delay (ms)", EFFICIENCY_LABEL, curves)

    delays_ms = scores["rzf"].delays_ms
    gains = [
        Curve(name, delays_ms, [own.mean(TRACKED, delay_ms) - own.mean("tls", delay_ms) for delay_ms in delays_ms])
        for name, own in scores.items()
    ]
    by_snr = [
        Curve(name, DOWNLINK_SNRS_DB, [own.mean("tls", 20, snr_db) for snr_db in DOWNLINK_SNRS_DB])
        for name, own in scores.items()
    ]
    return [
        against_delay("Fig. 18, simulated: tls, held", "tls"),
        against_delay("The same with ml, tracked", TRACKED),
        Panel("What tracking gains", "Calibration delay (ms)", "Gain (bit/s/Hz)", gains),
        Panel("Sensitivity to the assumed SNR, held for 20 ms", "Downlink SNR (dB)", EFFICIENCY_LABEL, by_snr),
    ]


def _claims(joint: PooledEfficiencies, pairs: PooledEfficiencies, local: PooledEfficiencies) -> list[Claim]:
    longest_ms = joint.delays_ms[-1]

    def mean_loss(scores: PooledEfficiencies) -> tuple[float, str]:
        held, tracked = (scores.delay_loss_percent(method, longest_ms) for method in ("tls", TRACKED))
        return held, f"{held:.1f}% after {longest_ms} ms; tracked, {tracked:.1f}%"

    def joint_loss(delay_ms: float, paper_percent: float) -> Claim:
        held, tracked = (joint.outage_loss_percent(method, delay_ms) for method in ("tls", TRACKED))
        by_snr = ", ".join(
            f"{joint.outage_loss_percent('tls', delay_ms, snr_db):.0f}% at {snr_db} dB" for snr_db in DOWNLINK_SNRS_DB
        )
        return Claim(
            f"Joint RZF's loss at 10% outage after {delay_ms} ms (Fig. 15)",
            f"{paper_percent}%",
            f"{held:.0f}%; tracked, {tracked:.0f}%",
            is_about(held, paper_percent),
            ABOUT,
            f"The loss depends on the downlink's SNR, which the paper does not give. It is {by_snr}.",
        )

    fresh, after_20, late = (
        [scores.mean("tls", delay_ms) for scores in (joint, pairs, local)] for delay_ms in (0, 20, longest_ms)
    )
    low_db = DOWNLINK_SNRS_DB[0]
    lead, lead_at_low = (
        min(pairs.mean("tls", delay_ms, snr_db) - local.mean("tls", delay_ms, snr_db) for delay_ms in joint.delays_ms)
        for snr_db in (SNR_DB, low_db)
    )
    (local_percent, local_words), (pairs_percent, pairs_words) = mean_loss(local), mean_loss(pairs)
    return [
        Claim(
            "Local RZF (each radio precodes alone) against joint and clustered RZF",
            "the worst",
            "joint {:.1f}, clustered {:.1f}, local {:.1f} bit/s/Hz with no delay".format(*fresh),
            fresh[2] == min(fresh),
            "the lowest mean with no delay",
        ),
        Claim(
            "Local RZF's loss from calibration delay",
            "next to none",
            local_words,
            local_percent < SLIGHT_PERCENT,
            f"under {SLIGHT_PERCENT:g}% at the longest delay",
        ),
        Claim(
            "Clusters of two radios against local RZF",
            "better",
            f"{lead:+.1f} bit/s/Hz at the worst delay",
            lead > 0,
            "a higher mean at every delay",
            "Drift between radios spoils only a cluster's nulls, so the order depends on the SNR and the longest "
            f"delay, which we assumed. The lead is {after_20[1] - after_20[2]:+.1f} after 20 ms, and at least "
            f"{lead_at_low:+.1f} at {low_db} dB.",
        ),
        Claim(
            "Clustered against joint RZF after a long delay",
            "better",
            f"{late[1]:.1f} against {late[0]:.1f} bit/s/Hz after {longest_ms} ms",
            late[1] > late[0],
            "a higher mean at the longest delay",
        ),
        Claim(
            "Clustered RZF's loss from calibration delay",
            "still felt",
            pairs_words,
            pairs_percent > SLIGHT_PERCENT,
            f"over {SLIGHT_PERCENT:g}% at the longest delay",
        ),
        joint_loss(10, 29),
        joint_loss(20, 41),
        Claim(
            "Local against joint RZF after 20 ms (Fig. 17)",
            "little difference",
            f"{after_20[2]:.1f} against {after_20[0]:.1f} bit/s/Hz",
            abs(percent_below(after_20[2], after_20[0])) < SIGNIFICANT_PERCENT,
            f"means within {SIGNIFICANT_PERCENT:g}%",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    scores = {name: PooledEfficiencies.pooled(trials, name) for name in _RADIOS_TOGETHER}
    return Results(_panels(scores), _claims(scores["rzf"], scores["clustered-rzf"], scores["local-rzf"]))


EXPERIMENT = Experiment(
    "cao-18",
    "The cost of calibration delay for each precoder, simulated",
    f"{SETTING} Each user has one antenna. Assumed: the range of delays, and that the clusters are the two groups.",
    partial(room_tasks, trial),
    _conclude,
)
