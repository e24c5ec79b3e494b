"""The rotation exp(j 2 pi f t) that is common to all links.

It arises when every radio transmits slightly off the frequency that it receives on. Left in, it passes
for a coefficient, because antennas send at different times. A wrong value does the same harm and leaves no
residual, so a rotation is reported only when the data clearly call for one.
"""

from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Complex, Real, divide, power
from testbed.model.links import Links

_SEARCHED_CYCLES = 32  # each way, in a typical step between rounds
_EVIDENCE_NATS = 5.0


@dataclass(frozen=True)
class Rotation:
    frequency_hz: float = 0.0
    std_hz: float = 0.0


@dataclass(frozen=True)
class _Turns:
    """How far each of a set of signals turned, as a phasor no longer than 1, and in how long."""

    phasor: Complex
    lag_s: Real

    def coherence(self, frequency_hz: Real) -> Real:
        """For each frequency, 1 when it explains every phasor and about 0 when it explains none."""
        return self._moment(frequency_hz, 0).real / np.abs(self.phasor).sum()

    def refined(self, frequency_hz: Real) -> Real:
        """Newton steps to the nearest peak of the coherence."""
        for _ in range(3):
            curvature = np.maximum(self._moment(frequency_hz, 2).real, 0.1 * abs(self.phasor) @ self.lag_s**2)
            frequency_hz = frequency_hz + self._moment(frequency_hz, 1).imag / (2 * np.pi * curvature)
        return frequency_hz

    def _moment(self, frequency_hz: Real, order: int) -> Complex:
        # Lags repeat, so adding equal ones first makes a wide search cheap.
        quantum_s = 1e-7 * np.abs(self.lag_s).max()
        lag_s, which = np.unique(np.round(self.lag_s / quantum_s), return_inverse=True)
        lag_s = lag_s * quantum_s
        weight = (np.bincount(which, self.phasor.real) + 1j * np.bincount(which, self.phasor.imag)) * lag_s**order
        return np.array([np.exp(-2j * np.pi * f * lag_s) @ weight for f in frequency_hz])


def _turns(signal: Complex, time_s: Real, step: int) -> _Turns:
    """From each round of [round, signal, subcarrier] to the one `step` later, pooled over the band."""
    early, late = signal[:-step], signal[step:]
    size = np.sqrt(power(early).sum(axis=2) * power(late).sum(axis=2))
    phasor = divide(np.sum(early.conj() * late, axis=2), size)
    lag_s = time_s[step:] - time_s[:-step]
    usable = (phasor != 0) & np.isfinite(lag_s) & (np.abs(lag_s) > 1e-9)
    return _Turns(phasor[usable], lag_s[usable])


def _fit(signal: Complex, time_s: Real, signals_per_link: int = 1) -> Rotation | None:
    """The rotation of signals that would otherwise hold still, or None if they show none."""
    turns = _turns(signal, time_s, 1)
    if len(turns.lag_s) < 2:
        return None
    typical_s = float(np.median(np.abs(turns.lag_s)))
    near = np.abs(turns.lag_s) <= 4 * typical_s
    turns = _Turns(turns.phasor[near], turns.lag_s[near])
    independent = np.abs(turns.phasor).sum() ** 2 / power(turns.phasor).sum() / signals_per_link

    def nats(frequency_hz: Real) -> Real:
        """Log-likelihood of von Mises phases against uniform ones, less a price for being far from zero.

        The price picks the slowest of the aliases that evenly spaced rounds cannot tell apart.
        """
        squared = np.clip(turns.coherence(frequency_hz), 0, 1 - 1e-9) ** 2
        price = 2 * np.log1p(np.abs(frequency_hz) * typical_s)
        return max(independent - 1, 0) * (squared - np.log1p(-squared)) / 2 - price

    reach_hz = _SEARCHED_CYCLES / typical_s
    grid_hz = np.arange(-reach_hz, reach_hz, 1 / (16 * np.abs(turns.lag_s).max()))
    height = turns.coherence(grid_hz)
    peaks_hz = turns.refined(grid_hz[(height >= np.roll(height, 1)) & (height >= np.roll(height, -1))])
    evidence = nats(peaks_hz)
    if evidence.max() - nats(np.zeros(1))[0] < _EVIDENCE_NATS:
        return None

    # Longer steps sharpen it, for as long as the signals stay as coherent.
    best_hz = peaks_hz[[evidence.argmax()]]
    at_one_step = turns.coherence(best_hz)[0]
    step = 2
    while step < len(signal) and len((longer := _turns(signal, time_s, step)).lag_s):
        sharper_hz = longer.refined(best_hz)
        if longer.coherence(sharper_hz)[0] < at_one_step**3:
            break
        best_hz, turns, step = sharper_hz, longer, 2 * step
    scatter_rad = np.sqrt(max(1 - turns.coherence(best_hz)[0] ** 2, 0))
    return Rotation(float(best_hz[0]), float(scatter_rad / (2 * np.pi * np.linalg.norm(turns.lag_s))))


def fit_rotation(links: Links) -> Rotation:
    """From soundings whose oscillators hold still.

    A still channel shows the rotation in each direction of each link. A changing one shows it only in
    conj(y_ij) y_ji, and only if the time between the two directions varies from round to round.
    """
    if links.time_s is None:
        return Rotation()
    forward, backward = links.channel
    return (
        _fit(np.hstack([forward, backward]), np.hstack(list(links.time_s)), signals_per_link=2)
        or _fit(forward.conj() * backward, links.time_s[1] - links.time_s[0])
        or Rotation()
    )


def fit_rotation_between(earlier: Links, later: Links) -> Rotation:
    """From two rounds between which the oscillators moved: their phases cancel in y_ij y_ji."""
    if earlier.time_s is None or later.time_s is None:
        return Rotation()
    product = np.concatenate([earlier.channel.prod(axis=0), later.channel.prod(axis=0)])
    return _fit(product, np.concatenate([earlier.time_s.sum(axis=0), later.time_s.sum(axis=0)])) or Rotation()


def phase_sensitivity_s(links: Links, reference: int) -> Real:
    """[antenna]: an error of e Hz in the rotation turns a coefficient by 2 pi e times this."""
    graph = links.graph
    if links.time_s is None:
        return np.zeros(graph.antennas)
    apart_s = np.nanmean(links.time_s[1] - links.time_s[0], axis=0)
    ones = np.ones((len(apart_s), 1))
    laplacian = graph.matrices(graph.total(ones, ones), -ones)[0]
    sent_s = np.linalg.lstsq(laplacian, graph.total(apart_s, -apart_s), rcond=None)[0]
    return sent_s - sent_s[reference]
