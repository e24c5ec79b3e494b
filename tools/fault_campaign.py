"""Runs random simulated arrays, healthy and with one to three faults, and scores the findings.

A run counts as correct only if its findings name exactly the faulty antennas, each with the right fault.

Usage: python tools/fault_campaign.py [all | basic | transceiver] [FAULTY_RUNS [HEALTHY_RUNS [FIRST_SEED]]]

The first word chooses the kinds of fault, and is `basic` if it is left out.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.experiments.faults import BASIC_KINDS, TRANSCEIVER_KINDS, FaultOutcome, outcome, random_lab

_KINDS = {"basic": BASIC_KINDS, "transceiver": TRANSCEIVER_KINDS, "all": BASIC_KINDS + TRANSCEIVER_KINDS}


def _run(kinds: str, seed: int, faults: int) -> FaultOutcome:
    return outcome(random_lab(seed, faults, _KINDS[kinds]))


def main(drawn_from: str, faulty: int = 500, healthy: int = 300, first: int = 0) -> None:
    counts = [(1, 1, 2, 3)[n % 4] for n in range(faulty)] + [0] * healthy
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        outcomes = list(pool.map(partial(_run, drawn_from), range(first, first + len(counts)), counts))
    for one in outcomes:
        if one.named != one.caused:
            print(
                f"seed {one.seed}: missed {sorted(one.caused - one.named)}, also named {sorted(one.named - one.caused)}"
            )
    kinds = [{code for code, _ in one.caused} for one in outcomes]
    for label, chosen in (
        *((kind, [kind in own for own in kinds]) for kind in sorted(set().union(*kinds))),
        *((f"{count} at once", [len(own) == count for own in kinds]) for count in (1, 2, 3)),
        ("all faulty", list(map(bool, kinds))),
    ):
        right = [one.named == one.caused for one, is_one in zip(outcomes, chosen, strict=True) if is_one]
        print(f"{label}: {sum(right)} of {len(right)} runs named correctly")
    found = [
        all(pair in one.named for pair in one.caused if pair[0] == code)
        for one, own in zip(outcomes, kinds, strict=True)
        for code in own
    ]
    print(f"single faults, in any company: {sum(found)} of {len(found)} named on all their antennas")
    alarms = [bool(one.findings) for one in outcomes if not one.caused]
    print(f"healthy: {sum(alarms)} of {len(alarms)} runs had any finding")
    errors_deg = [one.healthy_deg for one in outcomes if one.caused and one.healthy_deg is not None]
    print(
        f"faulty: all healthy antennas were calibrated in {len(errors_deg)} runs; the worst antenna's error had a "
        f"median of {np.median(errors_deg):.2f} degrees, and was at most {max(errors_deg):.1f}"
    )
    worst = max(outcomes, key=lambda one: one.worst_pass)
    print(f"the largest true error in a round that passed was {worst.worst_pass:.2f} x the limit, at seed {worst.seed}")


if __name__ == "__main__":
    has_word = len(sys.argv) > 1 and sys.argv[1] in _KINDS
    main(sys.argv[1] if has_word else "basic", *map(int, sys.argv[1 + has_word :]))
