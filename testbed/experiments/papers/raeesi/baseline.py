"""The paper's baseline parameters (section IV-A), and the trial that computes one point of any figure."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from testbed.estimators.assisted.alternating import STEPS
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.raeesi.efficiency import (
    PRECODERS,
    DownlinkGains,
    blind_weights,
    with_pilots,
    without_pilots,
)
from testbed.experiments.papers.raeesi.hardware import FrontEnds, Mismatch
from testbed.experiments.papers.raeesi.methods import (
    ROUND_TRIPS,
    SELF_CALIBRATIONS,
    errors,
    round_trip_steps,
    self_calibrated,
)
from testbed.experiments.papers.raeesi.pilots import RoundTrip, soundings, uplinks

USERS, LEVEL_DB, SNR_DB, SUBCARRIERS = 20, -20, 20, 10
SNRS_DB = (-10, -5, 0, 5, 10, 15, 20, 25, 30)
REFLECTIONS_DB = (-30, -25, -22, -20, -18, -15, -10)
RECIPROCAL, BLIND, KNOWN = "reciprocal", "uncorrected", "true mismatch undone"
_DRAWS, _CHANNELS = 24, 4

ARRAY = (
    "10 x 10 dipoles half a wavelength apart serve Rayleigh users. Unless varied: 20 users, variances of -20 dB for "
    "gains and reflections, and a downlink SNR of 20 dB. Assumed: parallel dipoles side by side, and circular Gaussian "
    "gains about 1 and reflections about 0."
)
ECHO = (
    "The round trip has 10 dB out and 0 dB back, and 10 subcarriers are averaged. Assumed: they fade independently, "
    "the pilot matrix is unitary as printed, and the error (36) counts the scalar that the two sides share."
)
RIVALS = (
    "Argos refers to a middle antenna, and neighbour LS is tls on the four nearest; their users get downlink pilots. "
    "Assumed: their links are the paper's (2) with the S-parameters as the channel, and their mean coefficient is 1."
)


def stream(purpose: str, draw: int) -> np.random.Generator:
    """Return a generator that gives every point and method the same random numbers, so that they compare fairly."""
    return np.random.default_rng([draw, *purpose.encode()])


def _estimates(hardware: FrontEnds, methods: Sequence[str], subcarriers: int, draw: int) -> dict[str, Mismatch]:
    users = len(hardware.mismatch.users)
    found = {RECIPROCAL: Mismatch.none(users), BLIND: Mismatch.none(users), KNOWN: hardware.mismatch}
    if wanted := ROUND_TRIPS.keys() & methods:
        echoed = RoundTrip.through(hardware.mismatch, subcarriers, stream("echo", draw))
        found |= {name: next(islice(round_trip_steps(echoed, ROUND_TRIPS[name]), STEPS - 1, None)) for name in wanted}
    if wanted := SELF_CALIBRATIONS.keys() & methods:
        sounded = soundings(hardware, stream("soundings", draw))
        found |= {name: self_calibrated(sounded, name, users) for name in wanted}
    return {name: found[name] for name in methods}


def trial(
    methods: Sequence[str], users: int, reflection_db: float, snrs_db: Sequence[float], draws: int, subcarriers: int
) -> Result:
    """Score the methods at one point of a figure.

    Returns `errors` by method and hardware draw, and `efficiency` in bit/s/Hz by precoder, method and SNR. The beams
    are sent over new channels, not those used for the calibration.
    """
    scores: dict[str, list[dict[str, float]]] = defaultdict(list)
    beams: dict[tuple[str, str], DownlinkGains] = defaultdict(DownlinkGains)
    for draw in range(draws):
        hardware = FrontEnds.drawn(users, LEVEL_DB, reflection_db, stream("hardware", draw))
        uplink, estimated_uplink = uplinks(min(_CHANNELS, subcarriers), users, stream("data", draw))
        blind = {precoder: blind_weights(estimated_uplink, precoder) for precoder in PRECODERS}
        for method, estimate in _estimates(hardware, methods, subcarriers, draw).items():
            truth = Mismatch.none(users) if method == RECIPROCAL else hardware.mismatch
            scores[method].append(errors(estimate, truth))
            for precoder in PRECODERS:
                beams[precoder, method].add(truth.downlink(uplink), blind[precoder], estimate)

    def efficiencies(precoder: str, method: str) -> list[float]:
        gains, snrs = beams[precoder, method].gains(), [10 ** (snr_db / 10) for snr_db in snrs_db]
        if method in SELF_CALIBRATIONS:
            return [with_pilots(gains, snr, stream("downlink pilots", 0)) for snr in snrs]
        return [without_pilots(gains, snr) for snr in snrs]

    efficiency = {precoder: {method: efficiencies(precoder, method) for method in methods} for precoder in PRECODERS}
    return {"errors": scores, "efficiency": efficiency}


def size(quick: bool) -> dict[str, int]:
    return {"draws": 1, "subcarriers": 1} if quick else {"draws": _DRAWS, "subcarriers": SUBCARRIERS}


def point(
    quick: bool,
    methods: Sequence[str],
    users: int = USERS,
    reflection_db: float = LEVEL_DB,
    snrs_db: Sequence[float] = (SNR_DB,),
) -> Task:
    return Task(trial, methods=methods, users=users, reflection_db=reflection_db, snrs_db=snrs_db, **size(quick))
