"""A simulation of the paper's prototype: four drifting radios and four users, with four antennas each.

A round sounds the links between the two groups directly in the frequency domain. When beams are sent (a "moment"), the
uplink is exact and current, and only the calibration is old.
With g_uv the gain from stream v to user u, the spectral efficiency is

    sum_u log2(1 + |g_uu|^2 / (sum_(v != u) |g_uv|^2 + noise))

averaged over the band. The downlink's SNR is what one average antenna would give with the power of all the streams.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from testbed.beams.precoders import precode
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Real, power
from testbed.core.calibration import Calibration
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.soundings import Soundings
from testbed.experiments.efficiency import SUBBANDS_HZ
from testbed.experiments.engine import Result, Task
from testbed.experiments.papers.cao.methods import calibrated
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds, direct_soundings
from testbed.simulation.truth import world_of
from testbed.tracking.tracker import Estimate, Tracker

TRACKED = "ml, tracked"
SNR_DB = 25
# The paper gives no SNR for its downlink, so these show how much the results depend on the assumed one.
DOWNLINK_SNRS_DB = (15, SNR_DB, 35)
ANTENNAS_EACH = 4

_PERIOD_MS, _SIDE_M = 2.5, 10.0
_FREQUENCY_HZ = SUBBANDS_HZ[8::17]
# Radios 1 and 2 are one group, on opposite corners, so each is next to both radios of the other group.
_CORNERS = ((-1, -1), (1, 1), (-1, 1), (1, -1))
_ROOMS, _MOMENTS, _FIRST_ROUND, _ROUNDS_BETWEEN_MOMENTS = 8, 20, 160, 8

SETTING = (
    "The paper measured its prototype; ours is simulated, and no radio was used. The simulator's drift was fitted to "
    "the two figures quoted for Fig. 11b, so agreement on those is no evidence, and every cost of delay rests on that "
    f"fit. Four radios of four antennas calibrate every {_PERIOD_MS:g} ms on {len(_FREQUENCY_HZ)} subbands of a "
    f"100 MHz carrier, and are used at {_MOMENTS} moments in each of {_ROOMS} rooms. Assumed: radios at the corners of "
    f"a {_SIDE_M:g} m square and users halfway to its centre, Rayleigh paths that hold still, {SNR_DB} dB on "
    "calibration links and on the downlink, exact uplinks, and outage over moments of the band's mean efficiency. "
    "The true coefficients stand for the paper's user-assisted baseline. Tracked is ml moved to the moment of use by "
    f"our tracker, which starts {_FIRST_ROUND} rounds before the first."
)


def lab_of(seed: int, **simulation: Any) -> Lab:
    def placed(name: str, reach_m: float) -> list[dict[str, Any]]:
        keys = {"driver": "sim", "antennas": ANTENNAS_EACH}
        return [
            keys | {"name": f"{name}{n}", "position_m": [reach_m * x, reach_m * y, 0]}
            for n, (x, y) in enumerate(_CORNERS, 1)
        ]

    return simulated_lab(
        carrier_hz=4.9e9,
        radios=placed("ru", _SIDE_M / 2),
        users=placed("ue", _SIDE_M / 4),
        groups=[["ru1", "ru2"], ["ru3", "ru4"]],
        period_s=_PERIOD_MS / 1e3,
        # The tracker decimates a calibration according to the run's subcarrier count, so that must be small.
        sample_rate_hz=7.68e6,
        ofdm={"fft_size": 128, "subcarriers": 64, "prefix_samples": 16},
        simulation={"seed": seed, "channel": "distributed", "snr_db": SNR_DB} | simulation,
    )


def _tracked(lab: Lab, rounds: Sequence[Soundings]) -> list[Calibration]:
    """Return the tracker's calibration after each round. Each uses only the rounds up to its own."""
    ((run_config, _),) = captured_rounds(lab, 1)
    tracker, found = Tracker(run_config), []
    for index, soundings in enumerate(rounds):
        calibration = replace(calibrated(soundings, "ml"), time_s=index * lab.period_s)
        sums = LinkSums.from_links(Links.from_soundings(soundings))
        phase_var = RadioGraph(sums.graph, np.array(lab.antenna_radio)).phase_variance(sums, calibration.reference)
        found.append(tracker.add(Estimate(calibration, phase_var)))
    return found


@dataclass(frozen=True)
class PrototypeRoom:
    """One random draw of the paths, RF chains and oscillators, sampled at each moment when beams are sent.

    Attributes:
        uplink, downlink: [antenna, user antenna, moment, subband].
        truth: [antenna, moment, subband].
        coefficients: For each method, [delay, antenna, moment, subband].
    """

    uplink: Complex
    downlink: Complex
    truth: Complex
    coefficients: dict[str, Complex]

    @classmethod
    def run(cls, seed: int, delays_ms: Sequence[float], first_round: int, moments: int, methods: Sequence[str]) -> Self:
        """Simulate a room with `methods` and `TRACKED`. The tracker learns the drift before round `first_round`."""
        lab = lab_of(seed)
        now = first_round + _ROUNDS_BETWEEN_MOMENTS * np.arange(moments)
        used = now - np.rint(np.array(delays_ms) / _PERIOD_MS).astype(int)[:, None]
        sounded = direct_soundings(lab, _FREQUENCY_HZ, now[-1] + 1)[0]
        rounds = [Soundings(h[None], _FREQUENCY_HZ, noise_var=sounded.noise_var) for h in sounded.h]
        coefficients = {}
        for method in methods:
            held = {index: calibrated(rounds[index], method).coefficient for index in np.unique(used)}
            coefficients[method] = [[held[index] for index in row] for row in used]
        tracked, times_s = _tracked(lab, rounds), now * lab.period_s
        coefficients[TRACKED] = [
            [tracked[index].at(time_s).coefficient for index, time_s in zip(row, times_s, strict=True)] for row in used
        ]

        world, count = world_of(lab_of(seed, snr_db=200).with_users()), len(lab.antenna_radio)
        h = np.stack([world.sound(_FREQUENCY_HZ, time_s, world.rng("use"))[0] for time_s in times_s], axis=2)
        return cls(
            h[:count, count:],
            h[count:, :count].swapaxes(0, 1),
            np.stack([world.coefficient(_FREQUENCY_HZ, time_s)[:count] for time_s in times_s], axis=1),
            {method: np.array(values).swapaxes(1, 2) for method, values in coefficients.items()},
        )

    def with_one_antenna_a_user(self) -> Self:
        return replace(self, uplink=self.uplink[:, ::ANTENNAS_EACH], downlink=self.downlink[:, ::ANTENNAS_EACH])

    def efficiency(self, coefficient: Complex, precoder: str, cluster: Sequence[int] | None = None) -> Real:
        """Return bit/s/Hz as [downlink SNR, moment], for `coefficient` [antenna, moment, subband]."""
        antennas, users, moments, _ = self.uplink.shape
        # Not `Calibration.apply`, which would silence the antennas that Argos gets badly wrong.
        believed = (self.uplink * coefficient[:, None]).reshape(antennas, users, -1)
        downlink = self.downlink.reshape(believed.shape).transpose(2, 1, 0)
        found, gains = [], None
        for snr_db in DOWNLINK_SNRS_DB:
            if gains is None or precoder.endswith("rzf"):
                gains = power(downlink @ precode(believed, precoder, snr_db=snr_db, cluster=cluster).transpose(2, 0, 1))
            signal, noise = np.einsum("kuu->ku", gains), users * power(downlink).mean() * 10 ** (-snr_db / 10)
            total = np.log2(1 + signal / (gains.sum(axis=2) - signal + noise)).sum(axis=1)
            found.append(total.reshape(moments, -1).mean(axis=1))
        return np.array(found)


def room_tasks(trial: Callable[..., Result], quick: bool) -> list[Task]:
    """Return one task per room. `trial` takes the arguments of `PrototypeRoom.run`, except `methods`."""
    if quick:
        return [Task(trial, seed=0, delays_ms=(0, 5, 10, 20), first_round=8, moments=2)]
    delays_ms = (0, 2.5, 5, 10, 20, 40)
    return [
        Task(trial, seed=seed, delays_ms=delays_ms, first_round=_FIRST_ROUND, moments=_MOMENTS)
        for seed in range(_ROOMS)
    ]
