"""Predicts a schedule's phase error: the Cramér-Rao bound averaged over fading, plus oscillator drift.

The prediction is for one round, or one cycle of rounds, with the `ml` estimator and no smoothing. During a round, radio
r's coefficients rotate at a rate w_r. A link sounded at time t from the middle is then off by (w_i - w_j) t.
"""

from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Complex, Real, divide, mean_error_deg
from testbed.core.graph import Graph
from testbed.core.radio_graph import sensitivity_s
from testbed.core.schedule import Schedule
from testbed.core.superposed_pilots import Pilots, SuperposedPilots, turns_by_group
from testbed.estimators.bound import log_variance
from testbed.estimators.superposed import equations
from testbed.plan.site import Site

_MOST_DRAWS, _FEWEST_DRAWS = 200, 2
# Each draw inverts a matrix, and this many multiplications are a fraction of a second.
_WORK = 2e8
# The mean absolute error of a uniformly random phase.
_RANDOM_DEG = 90.0


@dataclass(frozen=True)
class Prediction:
    """The mean absolute phase error [antenna] against the reference: from noise alone, and with drift included."""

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
    """Return 1 / variance of each link's log(y_ij / y_ji), from `snr` [rx, tx].

        variance = 1 / snr_ij + 1 / snr_ji + 1 / (snr_ij snr_ji)

    The last term is noise times noise, which matters in a weak link.
    """
    return snr * snr.T / (snr + snr.T + 1)


def predict(schedule: Schedule, site: Site, reference: int) -> Prediction:
    """Predict each antenna's mean absolute phase error, sqrt(2 variance / pi), averaged over draws of the fading.

        variance = var(log f) / 2 + drift_rad^2 min(sum_r s_r^2 / (2 drift_time_s^2), 1)

    s_r, in seconds, is the antenna's phase error per unit of radio r's rate w_r.
    """
    draws = int(np.clip(_WORK / len(site.radio) ** 3, _FEWEST_DRAWS, _MOST_DRAWS))
    variances = _of_superposed if schedule.simultaneous else _of_links
    log_var, drift_s2 = variances(schedule, site, reference, draws)
    # The site's drift is that between two radios, so each radio has half the variance.
    drift_var = np.minimum(drift_s2 / site.drift_time_s**2 / 2, 1) * site.drift_rad**2

    def mean_deg(phase_var: Real) -> Real:
        return np.minimum(mean_error_deg(phase_var), _RANDOM_DEG).mean(axis=1)

    return Prediction(mean_deg(log_var / 2), mean_deg(log_var / 2 + drift_var))


def _fades(site: Site, shape: tuple[int, ...], rng: np.random.Generator) -> Real:
    """Draw gamma-distributed power gains (Nakagami fading) with a mean of 1 and a variance of `site.fading`."""
    return rng.gamma(1 / depth, depth, shape) if (depth := site.fading) > 1e-6 else np.ones(shape)


def _of_links(schedule: Schedule, site: Site, reference: int, draws: int) -> tuple[Real, Real]:
    """Return var(log f) [antenna, draw] and sum_r s_r^2 [antenna, 1], for orthogonal pilots.

    A link's SNR is snr fit_gain / (1 + others + images). `others` is the power from turns in the same symbols, and
    `images` that from the IQ images of the turn's other senders, both relative to the noise.
    """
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
    """Synthesise noiseless superposed pilots, with f = 1, from a symmetric `channel` [draw, antenna, antenna]."""
    listens = (1 - pilots.member.T)[:, :, None] * (np.arange(pilots.weight.shape[1]) < pilots.uses[:, None])
    heard = np.tensordot(channel, pilots.member.T[:, :, None] * pilots.weight[:, None], 1) * listens
    return SuperposedPilots(pilots, heard, np.broadcast_to(noise_var * listens, heard.shape), np.zeros(pilots.groups))


def _of_superposed(schedule: Schedule, site: Site, reference: int, draws: int) -> tuple[Real, Real]:
    """As `_of_links`, for superposed pilots. The radios' rates are drawn once for each draw of the channel."""
    rng, pilots = np.random.default_rng(0), Pilots.of(schedule)
    shape = (draws, *site.snr.shape)
    channel = np.triu(np.sqrt(site.two_way_snr * _fades(site, shape, rng)) * np.exp(2j * np.pi * rng.random(shape)))
    channel = channel + channel.swapaxes(1, 2)
    # The strongest link in a sum sets the width of its delay window, and so its fit gain.
    noise_var = divide(divide(site.snr, site.fit_gain) @ pilots.member.T, site.snr @ pilots.member.T)[:, :, None]
    superposed = drawn_superposed(pilots, channel, noise_var)

    sent_s = np.array([np.mean([turn.burst.start for turn in turns]) for turns in turns_by_group(schedule)])
    sent_s = (sent_s - sent_s.mean()) / schedule.numerology.sample_rate_hz
    rate = rng.standard_normal((draws, site.radio.max() + 1))[:, site.radio]
    rotation = 0.5j * (rate[:, None] - rate[:, :, None]) * sent_s[pilots.group]
    drifted = drawn_superposed(pilots, channel * rotation, noise_var).heard

    log_var, drift_s2 = np.empty((2, draws, len(site.radio)))
    for band in superposed.bands():
        iterate = equations.Iterate(superposed.on(band), np.ones(log_var[band].shape, dtype=np.complex128))
        covariance = iterate.covariance()
        log_var[band] = equations.log_variance(covariance, iterate.f, reference)
        left, right = iterate.sides(drifted[band])
        moved_s = (covariance @ equations.adjoint(iterate.slopes) @ equations.stacked(left - right))[..., 0].imag
        drift_s2[band] = (moved_s - moved_s[:, [reference]]) ** 2
    return log_var.T, drift_s2.T
