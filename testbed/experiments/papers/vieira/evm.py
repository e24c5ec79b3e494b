"""Figure 5: the EVM of three close users under zero forcing, against the energies of calibration and uplink pilots."""

import numpy as np

from testbed.beams.link_metrics import Streams, received
from testbed.beams.precoders import precode
from testbed.core.arrays import Complex, Real, power
from testbed.core.results import Claim, Curve, Panel, Results
from testbed.estimators.aml import aml
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.experiment import Experiment, Trials
from testbed.experiments.papers.vieira.array import (
    WAVELENGTH_M,
    Array,
    columns_for,
    noise_var_at,
    sounded,
    subcarriers_hz,
    sums_of,
)
from testbed.experiments.papers.vieira.words import LEVELS, SIMULATED, in_db
from testbed_drivers.sim.world import complex_noise

CALIBRATION_DB = (-40, -35, -30, -25, -20, -15, -10, -5, 0, 5)
PILOT_DB = (-30, -20, -10, 0)

# The users' positions relative to the middle of the array, which lies along x and faces z.
_USERS_M = np.array([[-0.2, 0, 5], [0, 0, 5], [0.2, 0, 5]])
_FULL_PILOT_SNR_DB = _DOWNLINK_SNR_DB = 20


def _line_of_sight(array: Array) -> Complex:
    """Return the line-of-sight channel [antenna, user, 1], with unit magnitude."""
    apart_m = (array.position_m - array.position_m.mean(axis=0))[:, None] - _USERS_M
    return np.exp(-2j * np.pi * np.linalg.norm(apart_m, axis=2, keepdims=True) / WAVELENGTH_M)


def transmission(columns: int, subcarriers: int, seed: int) -> Result:
    """Return the error vector magnitude (EVM) of each user.

    `em` is [calibration energy, pilot energy, user]. `none` (uncalibrated) and `true` (the true coefficients) are
    [pilot energy, user].
    """
    array, rng = Array(columns), np.random.default_rng([5, seed])
    scene, air = array.wideband(subcarriers_hz(subcarriers), seed=seed), _line_of_sight(array)
    uplink, downlink = scene.receive[:, None] * air, scene.transmit[:, None] * air
    pilot_noise = complex_noise(rng, uplink.shape, 10 ** (-_FULL_PILOT_SNR_DB / 10))
    streams = Streams.drawn(subcarriers, len(_USERS_M), rng)

    def gains(channels: Complex) -> Complex:
        """Return the gains [subcarrier, user, stream] of ZF beams that are formed for `channels`."""
        return np.einsum("auk,avk->kuv", downlink, precode(channels, "zf"))

    ideal = power(np.einsum("kuu->ku", gains(downlink))).mean()
    noise = complex_noise(rng, streams.symbols.shape, ideal * 10 ** (-_DOWNLINK_SNR_DB / 10))

    def evm(coefficient: Complex) -> Real:
        beliefs = (coefficient[:, None] * (uplink + pilot_noise * 10 ** (-energy / 20)) for energy in PILOT_DB)
        return np.array([received(gains(belief) @ streams.symbols + noise, streams).error for belief in beliefs])

    soundings = (sounded(scene.clean, noise_var_at(energy), rng) for energy in CALIBRATION_DB)
    return {
        "em": [evm(aml(sums_of(one), array.reference)) for one in soundings],
        "none": evm(np.ones_like(scene.coefficient)),
        "true": evm(scene.coefficient),
    }


def _tasks(quick: bool) -> list[Task]:
    return [
        Task(transmission, columns=columns_for(quick), subcarriers=16 if quick else 64, seed=seed)
        for seed in range(1 if quick else 6)
    ]


def _claims(em: Real, none: Real, true: Real) -> list[Claim]:
    """EVMs in dB at the full pilot energy: `em` [calibration energy, user], and the others [user]."""
    weak, knee = em[CALIBRATION_DB.index(-30)], em[CALIBRATION_DB.index(-10)]
    rising = em[CALIBRATION_DB.index(-30) : CALIBRATION_DB.index(-10) + 1]
    change = np.diff(rising, axis=0)
    step, user = np.unravel_index(change.argmax(), change.shape)
    return [
        Claim(
            "EVM improves with the calibration energy",
            "from -30 dB up to -10 dB",
            f"from {weak.mean():.1f} dB to {knee.mean():.1f} dB, falling in {np.sum(change < 0)} of "
            f"{change.size} steps",
            bool(np.all(change < 0)),
            "every user's falls at each 5 dB step",
            f"User {user + 1} goes from {rising[step, user]:.1f} to {rising[step + 1, user]:.1f} dB, and has "
            f"{none[user]:.1f} dB with no calibration. At the level that we assumed, its gain starts later.",
        ),
        Claim(
            "At an energy of -30 dB the array is nearly uncalibrated",
            "close to no calibration",
            f"{weak.mean():.1f} dB, and {none.mean():.1f} dB with none",
            bool(abs(weak.mean() - none.mean()) <= 3),
            "within 3 dB",
        ),
        Claim(
            "Calibration by coupling separates three close users",
            "EVM down to -10 dB",
            f"{em[-1].max():.1f} dB for the worst user",
            bool(em[-1].max() <= -10),
            "-10 dB or less for every user",
        ),
        Claim(
            "At high energy, calibration is not what limits the EVM",
            "it levels off",
            f"{(em[-1] - true).max():.2f} dB from that with the true coefficients",
            bool((em[-1] - true).max() <= 1),
            "within 1 dB for every user",
        ),
    ]


def _conclude(trials: Trials) -> Results:
    em, none, true = (in_db(np.mean([trial[name] for trial in trials], axis=0)) for name in ("em", "none", "true"))
    ends = [CALIBRATION_DB[0], CALIBRATION_DB[-1]]
    panels = [
        Panel(
            f"User {user + 1}, simulated",
            "Calibration energy (dB)",
            "EVM (dB)",
            [
                *(
                    Curve(f"pilots at {energy} dB", CALIBRATION_DB, em[:, pilot, user].tolist())
                    for pilot, energy in enumerate(PILOT_DB)
                ),
                Curve("no calibration", ends, [none[-1, user]] * 2, reference=True),
                Curve("true coefficients", ends, [true[-1, user]] * 2, reference=True),
            ],
        )
        for user in range(len(_USERS_M))
    ]
    return Results(panels, _claims(em[:, -1], none[-1], true[-1]))


EXPERIMENT = Experiment(
    "vieira-5",
    "The EVM of three close users, simulated",
    f"{SIMULATED} Six arrays of 4 x 25 with the coupling of vieira-3 and the simulator's chains, calibrated by `aml` "
    f"on 64 subcarriers. The paper gives only relative levels. {LEVELS} Also assumed: users in line of sight, 5 m away "
    "and 0.2 m apart, and an SNR of 20 dB both for pilots at 0 dB and through ideal beams. Those levels set where the "
    "curves fall and how low they end, so only their shape tests the paper. The EVM is the product's: of 16-QAM, not "
    "4-QAM, with subcarriers weighted by their gain. The claims are judged with pilots at 0 dB.",
    _tasks,
    _conclude,
)
