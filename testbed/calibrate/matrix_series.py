"""Fits the array's matrix to the last few rounds with users, and measures its error on users that it left out."""

from collections import deque
from dataclasses import astuple, dataclass

import numpy as np
from numpy.polynomial import legendre

from testbed.calibrate.feedback import Exchange
from testbed.core.arrays import Complex, Mask, Real, divide, power
from testbed.core.delay import strongest_delay_s
from testbed.core.run_config import DEFAULT_ESTIMATOR, RunConfig
from testbed.estimators.assisted.by_subband import BySubband
from testbed.estimators.assisted.phases import found_phasors, refined_phasors, rotated
from testbed.estimators.assisted.smooth_matrix import Exchanges, Fitter, Form, matrix_at, thinned
from testbed.estimators.assisted.sparse import Neighbours

_CHOOSE_EVERY = 16
# Beyond this SNR a user counts no more than another, as the model's own error is then the larger.
_FULL_WEIGHT_SNR = 1e3
_USER_TERMS = 3


@dataclass(frozen=True)
class Live:
    """Which antennas' uplinks can be used, which antennas get a row, and which users count."""

    hears: Mask
    antennas: Mask
    users: Mask

    def is_like(self, other: "Live") -> bool:
        return all(map(np.array_equal, astuple(self), astuple(other)))


@dataclass(frozen=True)
class Fitted:
    """A fitted matrix and its errors. Each error is [antenna], relative to the power of that antenna's downlink.

    Attributes:
        matrix, user_coefficient: [antenna, antenna, subcarrier] and [live user, subcarrier], with a factor in common.
        residual, held_out: The error of the `ml` fit for the users in it, and for users left out of it.
        excess: The part of `held_out` that noise does not explain, or more if the newest round shows more.
        variance: Of the downlink that `matrix` gives for another user.
        phase_var: [radio], of its phase in the newest round.
        crossed: [antenna], whether its downlink follows another's uplink more than its own.
        likeness: Between the uplinks of the two most alike users that are held out apart; 1 if they are the same.
    """

    matrix: Complex
    user_coefficient: Complex
    coupling_m: float
    rounds: int
    residual: Real
    held_out: Real
    excess: Real
    variance: Real
    phase_var: Real
    crossed: Mask
    likeness: float


class MatrixSeries:
    """Fits the matrix round by round. Each antenna's delay, from the `first` round, is removed half from each way."""

    def __init__(self, run_config: RunConfig, live: Live, first: Exchange) -> None:
        schedule, self._method, self.live = run_config.schedule, run_config.method, live
        self._radio, owner = np.split(np.array(schedule.antenna_radio), [schedule.antennas])
        self._owner, self._neighbours = owner[live.users], Neighbours(np.array(run_config.position_m))
        self._frequency_hz = frequency_hz = schedule.numerology.frequency_hz
        self._place, self._nodes = np.linspace(-1, 1, len(frequency_hz)), thinned(len(frequency_hz))

        uplink, downlink = (one[:, :, live.users] * live.antennas[:, None] for one in (first.uplink, first.downlink))
        ratio = downlink * uplink.conj()
        anchor = np.abs(ratio).sum(axis=(0, 2)).argmax()
        against = np.einsum("kau,ku->ak", ratio, ratio[:, anchor].conj())
        delay_s = np.array([strongest_delay_s(one, frequency_hz) for one in against])
        self._half = np.exp(-1j * np.pi * np.outer(frequency_hz, delay_s))
        size = np.sqrt(divide(*(power(one).sum(axis=(0, 2)) for one in (downlink, uplink))))
        self._start = size / size[anchor] * np.exp(1j * np.angle(np.sum(against.T / self._half**2, axis=0)))

        self._window: deque[tuple[Exchanges, Real, Real]] = deque(maxlen=self._method.average_rounds)
        self._phasor = np.ones((self._radio.max() + 1, 1), dtype=np.complex128)
        self._matrix = np.diag(self._start) * np.ones((len(self._nodes), 1, 1))
        self._form, self._rounds = Form(), 0
        self._named = None if self._method.estimator == DEFAULT_ESTIMATOR else BySubband(self._method, self._place)

    def _prepared(self, exchange: Exchange) -> tuple[Exchanges, Real, Real]:
        """Its links, their noise [2, antenna, user], and what each user's uplink was multiplied by."""
        live, keep = self.live, np.stack([self.live.hears, self.live.antennas])[:, :, None]
        uplink, downlink = (
            np.stack([exchange.uplink, exchange.downlink])[:, self._nodes][..., live.users] * keep[:, None]
        )
        noise = exchange.noise_var[..., live.users] * keep
        up, down = (power(one).sum(axis=1).mean(axis=0) for one in (uplink, downlink))
        scale = divide(
            1, np.sqrt(noise[0].sum(axis=0) + up * (divide(noise[1].sum(axis=0), down) + 1 / _FULL_WEIGHT_SNR))
        )
        noise[0] *= scale**2
        links = Exchanges((uplink * scale)[:, :, None], downlink[:, :, None], self._place[self._nodes])
        return rotated(links, self._half[self._nodes, :, None]), noise, scale

    def add(self, exchange: Exchange) -> Fitted:
        radio, newest = self._radio, self._prepared(exchange)
        self._window.append(newest)
        phasor = found_phasors(newest[0], self._matrix, radio, self._phasor[:, -1:])
        self._phasor = np.hstack([self._phasor, phasor])[:, -len(self._window) :]
        uplink, downlink = (
            np.concatenate([getattr(one[0], way) for one in self._window], axis=2) for way in ("uplink", "downlink")
        )
        links = Exchanges(uplink, downlink, newest[0].place)

        def fitter() -> Fitter:
            return Fitter(rotated(links, self._phasor[radio]), self._neighbours, self._start, self._owner)

        self._rounds += 1
        if self._rounds.bit_count() == 1 or self._rounds % _CHOOSE_EVERY == 0 or self._rounds == self._window.maxlen:
            coupling_m = self._method.coupling_m
            self._form = fitter().chosen(self._neighbours.distances() if coupling_m is None else [coupling_m])
        # Each round's phases were found with an older matrix.
        self._phasor = refined_phasors(links, matrix_at(fitter().fit(self._form), links.place), radio, self._phasor)
        return self._measured(fitter(), exchange.looks, newest[2])

    def _measured(self, fitter: Fitter, looks: float, scale: Real) -> Fitted:
        links, form, radio = fitter.exchanges, self._form, self._radio
        whole = fitter.pinned(matrix_at(fitter.fit(form), self._place))
        self._matrix = matrix = whole[self._nodes]
        predicted, factor = links.compared(matrix)
        up, down = np.stack([one[1] for one in self._window], axis=2)
        noise = power(factor).sum(axis=0) * down + np.tensordot(power(matrix).sum(axis=0), up, 1)
        signal, left, noise = (
            power(factor * links.downlink).sum(axis=(0, 3)),
            power(factor * links.downlink - predicted).sum(axis=(0, 3)),
            noise.sum(axis=2),
        )
        residual, held_out, level = (
            divide(one.sum(axis=1), signal.sum(axis=1)) for one in (left, fitter.held_out(form), noise)
        )
        excess = np.maximum(held_out - level, divide(left - 2 * noise, signal)[:, -1])

        coupled = self._neighbours.within(form.distance)
        samples = min(looks, len(links.place)) * len(self._owner)
        unknowns = form.own_terms + form.coupled_terms * (coupled.sum(axis=1) - 1)
        # The stated noise is too rough to show an error under this.
        variance = np.maximum(excess, np.maximum(level, residual) * unknowns / samples / len(self._window))
        phase_var = divide(np.bincount(radio, np.maximum(level, residual)), np.bincount(radio, self.live.antennas) ** 2)
        phase_var /= 2 * samples

        if self._named is not None:
            named, of_users = self._named.add(links, factor, coupled)
            named = fitter.pinned(named) * self.live.antennas[:, None]
            variance += divide(power(named - whole).sum(axis=(0, 2)), power(whole).sum(axis=(0, 2)))
            whole, factor = named, factor * of_users[:, None, None]
        share = power(matrix).sum(axis=0) * power(links.uplink).sum(axis=(0, 2, 3))
        half = self._half * self._phasor[radio, -1]
        return Fitted(
            np.moveaxis(half[:, :, None] * whole * half[:, None], 0, 2),
            self._across_band(factor[:, 0, -1] / scale, form.own_terms + _USER_TERMS),
            form.distance if coupled.sum() > len(coupled) else 0.0,
            len(self._window),
            residual,
            held_out,
            np.maximum(excess, 0),
            variance + 2 * phase_var[radio],
            phase_var,
            (share.argmax(axis=1) != np.arange(len(share))) & self.live.antennas,
            _likeness(fitter),
        )

    def _across_band(self, factor: Complex, terms: int) -> Complex:
        """[user, subcarrier] from [node, user]: a delay and a few polynomials."""
        delay_s = [strongest_delay_s(one, self._frequency_hz[self._nodes]) for one in factor.T]
        ramp = np.exp(-2j * np.pi * np.outer(self._frequency_hz, delay_s))
        degree = min(terms, len(self._nodes) // 2) - 1
        slow = np.linalg.pinv(legendre.legvander(self._place[self._nodes], degree)) @ (factor / ramp[self._nodes])
        return (ramp * np.dot(legendre.legvander(self._place, degree), slow)).T


def _likeness(fitter: Fitter) -> float:
    uplink = fitter.exchanges.uplink.swapaxes(1, 2)
    for axis in ((0, 1, 3), 2):
        uplink = divide(uplink, np.sqrt(power(uplink).sum(axis=axis, keepdims=True)))
    alike = power(uplink.conj().swapaxes(2, 3) @ uplink).mean(axis=(0, 1))
    return float(np.mean([alike[np.ix_(users, ~users)].max(axis=1).mean() for users, _, _ in fitter.folds]))
