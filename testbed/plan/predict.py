"""The phase error to expect of a schedule: the Cramér-Rao bound, averaged over fading, and what drift adds.

It is for one round, or one cycle of them, with the `ml` estimator and no smoothing. While a round lasts, radio r's
coefficients turn at a rate w_r. A link sounded at time t from the middle is then off by (w_i - w_j) t.
"""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Complex, Real, divide, mean_error_deg
from testbed.core.graph import Graph
from testbed.core.schedule import Schedule
from testbed.core.superposed_pilots import Pilots, SuperposedPilots, turns_by_group
from testbed.estimators.bound import log_variance
from testbed.estimators.superposed import equations
from testbed.plan.site import Site
from testbed.tracking.drift import sensitivity_s

_MOST_DRAWS, _FEWEST_DRAWS = 200, 2
# Each draw inverts a matrix, and this many multiplications are a fraction of a second.
_WORK = 2e8
# A phase that is wholly unknown is off by this much on average.
_RANDOM_DEG = 90.0


@dataclass(frozen=True)
class Prediction:
    """[antenna], the mean absolute phase error against the reference, from noise alone and with drift."""

    noise_deg: Real
    error_deg: Real

    @staticmethod
    def _mean(of_each: Real) -> float:
        return float(of_each.sum() / (len(of_each) - 1))

    @property
    def mean_noise_deg(self) -> float:
        return self._mean(self.noise_deg)

    @property
    def mean_error_deg(self) -> float:
        return self._mean(self.error_deg)


def link_precision(snr: Real) -> Real:
    """One over the variance of a link's log ratio, from `snr` [rx, tx]. In a weak link noise multiplies with noise."""
    return snr * snr.T / (snr + snr.T + 1)


def predict(schedule: Schedule, site: Site, reference: int) -> Prediction:
    draws = int(np.clip(_WORK / len(site.radio) ** 3, _FEWEST_DRAWS, _MOST_DRAWS))
    variances = _of_superposed if schedule.simultaneous else _of_links
    log_var, drift_s2 = variances(schedule, site, reference, draws)
    # Each of two radios has half the variance of the rate at which they part.
    drift_var = np.minimum(drift_s2 / site.drift_time_s**2 / 2, 1) * site.drift_rad**2

    def mean_deg(phase_var: Real) -> Real:
        return np.minimum(mean_error_deg(phase_var), _RANDOM_DEG).mean(axis=1)

    return Prediction(mean_deg(log_var / 2), mean_deg(log_var / 2 + drift_var))


def _fades(site: Site, shape: tuple[int, ...], rng: np.random.Generator) -> Real:
    """Powers with a mean of 1 and a variance of `site.fading`."""
    return rng.gamma(1 / depth, depth, shape) if (depth := site.fading) > 1e-6 else np.ones(shape)


def _of_links(schedule: Schedule, site: Site, reference: int, draws: int) -> tuple[Real, Real]:
    """The variance of log f [antenna, draw], and the summed squares of its sensitivities to the radios' rates."""
    heard_in_step: dict[tuple[int, int], Real] = {}
    for turn in schedule.turns:
        step = (turn.round_in_cycle, turn.symbol)
        heard_in_step[step] = heard_in_step.get(step, 0) + site.snr[:, turn.senders].sum(axis=1)
    snr, time_s = np.zeros((2, *site.snr.shape))
    for turn in schedule.turns:
        pairs = np.ix_(turn.listeners, turn.senders)
        wanted = site.snr[pairs].sum(axis=1, keepdims=True)
        others = np.maximum(heard_in_step[turn.round_in_cycle, turn.symbol][list(turn.listeners), None] - wanted, 0)
        images = site.image * (wanted - site.snr[pairs])
        snr[pairs] = site.snr[pairs] * site.fit_gain[pairs] / (1 + others + images)
        time_s[pairs] = turn.round_in_cycle * schedule.period_samples + turn.burst.start
    graph = Graph.joining(schedule.two_way())
    ends = (graph.first, graph.second)
    precision = link_precision(snr)[ends]
    fades = _fades(site, (len(precision), draws), np.random.default_rng(0))
    middle_s = (time_s + time_s.T)[ends] / 2 / schedule.numerology.sample_rate_hz
    drift_s = sensitivity_s(graph, precision, middle_s - middle_s.mean(), site.radio, reference)
    return log_variance(graph, precision[:, None] * fades, reference), np.sum(drift_s**2, axis=1, keepdims=True)


def drawn_superposed(pilots: Pilots, channel: Complex, noise_var: Real) -> SuperposedPilots:
    """Without noise and with all coefficients 1, from symmetric `channel` [draw, antenna, antenna]."""
    listens = (1 - pilots.member.T)[:, :, None] * (np.arange(pilots.weight.shape[1]) < pilots.uses[:, None])
    heard = np.tensordot(channel, pilots.member.T[:, :, None] * pilots.weight[:, None], 1) * listens
    return SuperposedPilots(pilots, heard, np.broadcast_to(noise_var * listens, heard.shape), np.zeros(pilots.groups))


def _of_superposed(schedule: Schedule, site: Site, reference: int, draws: int) -> tuple[Real, Real]:
    """As `_of_links`, with one draw of the radios' rates to each draw of the channel."""
    rng, pilots = np.random.default_rng(0), Pilots.of(schedule)
    shape = (draws, *site.snr.shape)
    channel = np.triu(np.sqrt(site.two_way_snr * _fades(site, shape, rng)) * np.exp(2j * np.pi * rng.random(shape)))
    channel = channel + channel.swapaxes(1, 2)
    # The loudest link of a mixture sets the width of its fit.
    noise_var = divide(divide(site.snr, site.fit_gain) @ pilots.member.T, site.snr @ pilots.member.T)[:, :, None]
    superposed = drawn_superposed(pilots, channel, noise_var)

    sent_s = np.array([np.mean([turn.burst.start for turn in turns]) for turns in turns_by_group(schedule)])
    sent_s = (sent_s - sent_s.mean()) / schedule.numerology.sample_rate_hz
    rate = rng.standard_normal((draws, site.radio.max() + 1))[:, site.radio]
    turning = 0.5j * (rate[:, None] - rate[:, :, None]) * sent_s[pilots.group]
    drifted = drawn_superposed(pilots, channel * turning, noise_var).heard

    log_var, drift_s2 = np.empty((2, draws, len(site.radio)))
    for band in superposed.bands():
        trial = equations.Iterate(superposed.on(band), np.ones(log_var[band].shape, dtype=np.complex128))
        covariance = trial.covariance()
        log_var[band] = equations.log_variance(covariance, trial.f, reference)
        left, right = trial.sides(drifted[band])
        moved_s = (covariance @ equations.adjoint(trial.slopes) @ equations.stacked(left - right))[..., 0].imag
        drift_s2[band] = (moved_s - moved_s[:, [reference]]) ** 2
    return log_var.T, drift_s2.T
