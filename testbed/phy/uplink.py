"""Estimates the uplink channels from a sounding in which only the users send."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Mask, Real
from testbed.core.capture import Capture
from testbed.core.run_config import RunConfig
from testbed.phy.rx_window import RxWindow
from testbed.phy.timing import find_latency
from testbed_drivers.radio import PILOT_RMS


class UplinkEstimate(NamedTuple):
    """The channels as received over sent, both in units of full scale.

    Attributes:
        h: [antenna, user, subcarrier].
        noise_var: [antenna, user], the variance of the error of `h`, as a mean over the band.
        detected, mistimed: [antenna, user]: whether the pilot was found, and whether it missed the FFT window.
        middle_sample: The mean middle of the FFT windows, from the start of the frame.
        latency_samples: The delay from the users to the array.
    """

    h: Complex
    noise_var: Real
    detected: Mask
    mistimed: Mask
    middle_sample: float
    latency_samples: int


def estimate_uplink(run_config: RunConfig, captures: Sequence[Capture], radios: Sequence[int]) -> UplinkEstimate:
    """`run_config` has a schedule from `plan_uplink`, and `captures` has [channel, sample] for each array radio.

    Only the `radios` are estimated, and the other antennas get zeros.
    """
    schedule = run_config.schedule
    antennas, shape = schedule.antennas, (schedule.antennas, schedule.users)
    h, noise_var = np.zeros((*shape, schedule.numerology.subcarriers), dtype=np.complex128), np.zeros(shape)
    detected, mistimed = np.zeros((2, *shape), dtype=bool)
    latency, middles = find_latency(schedule, schedule.turns, captures), []
    for turn in schedule.turns:
        for radio in radios:
            rx_window = RxWindow(schedule, turn, radio, latency, 0)
            rx_window.acquire(captures)
            links = np.ix_(rx_window.listeners, np.array(turn.senders) - antennas)
            h[links], noise_var[links] = rx_window.channels_of(rx_window.spectrum_at(captures, turn))
            windows = [rx_window.windows[port.comb] for port in turn.ports]
            detected[links] = [window.detected for window in windows]
            mistimed[links] = [rx_window.is_outside(window) for window in windows]
            middles.append(rx_window.middle_sample)
    middle_sample = float(np.mean(middles or schedule.on_air.start))
    return UplinkEstimate(h / PILOT_RMS, noise_var / PILOT_RMS**2, detected, mistimed, middle_sample, latency)
