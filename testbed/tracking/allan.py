"""The overlapping Allan deviation of each radio's oscillator against the reference antenna's radio.

A coefficient holds its oscillator's phase twice, so its unwrapped phase a(t) gives the oscillator's time error

    x(t) = a(t) / (4 pi carrier)

    sigma_y(tau)^2 = mean((x(t + 2 tau) - 2 x(t + tau) + x(t))^2) / (2 tau^2)

The mean is over all the t that have a round at each of the three times, with no lost cycle between them. So lost
rounds leave it unbiased, and a steady frequency offset cancels.
"""

import numpy as np

from testbed.core.arrays import Index, Real
from testbed.core.schedule import Schedule


def allan_deviation(
    schedule: Schedule, carrier_hz: float, start_sample: Index, phase_rad: Real, since_s: Real
) -> tuple[Real, Real]:
    """Return tau in seconds [tau], in octaves of the rounds' usual spacing, and sigma_y [tau, radio]; NaN if unknown.

    `start_sample` [round] ascends. `phase_rad` [round, radio] is NaN where a radio was not tracked, and `since_s`
    [round, radio] is the time from which that phase has been followed.
    """
    steps, counts = np.unique(np.diff(start_sample), return_counts=True)
    lags = [] if len(steps) == 0 else [int(steps[counts.argmax()])]
    while lags and 2 * lags[-1] <= start_sample[-1] - start_sample[0]:
        lags.append(2 * lags[-1])
    tau_s = np.array(lags[:-1]) / schedule.numerology.sample_rate_hz
    rms_rad = np.full((len(tau_s), phase_rad.shape[1]), np.nan)
    for row, lag in zip(rms_rad, lags, strict=False):
        wanted = start_sample + np.array([[0], [lag], [2 * lag]])
        found = np.minimum(np.searchsorted(start_sample, wanted), len(start_sample) - 1)
        early, middle, late = found[:, (start_sample[found] == wanted).all(axis=0)]
        second_difference = phase_rad[late] - 2 * phase_rad[middle] + phase_rad[early]
        usable = np.isfinite(second_difference) & (since_s[late] == since_s[early])
        total, count = np.sum(second_difference**2, axis=0, where=usable), usable.sum(axis=0)
        row[count > 0] = np.sqrt(total[count > 0] / count[count > 0])
    return tau_s, rms_rad / (4 * np.pi * carrier_hz * np.sqrt(2) * tau_s[:, None])
