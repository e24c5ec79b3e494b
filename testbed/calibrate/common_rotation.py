"""The rotation exp(j 2 pi f t) that is common to all links.

It arises when every radio transmits slightly off the frequency that it receives on. Antennas send at different times,
so a rotation that is not removed becomes a phase error in the coefficients. Removing a wrong one does the same harm and
leaves no residual, so a rotation is reported only when the evidence for it is clear.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.core.arrays import Complex, Real, divide, power
from testbed.core.links import LONGEST_UNCHECKED_S, Links, Rotation

_SEARCHED_CYCLES = 32  # each way, in a typical step between rounds
_EVIDENCE_NATS = 5.0
_RIVAL_NATS = 3.0
_SHORTEST_LAG_S = 1e-6
_MOST_LINKS = 24


@dataclass(frozen=True)
class _PhaseSteps:
    """The phase changes of some signals, as phasors of magnitude at most 1, and the time that each change took."""

    phasor: Complex
    lag_s: Real

    @property
    def typical_s(self) -> float:
        """The median of the lags that exceed rounding error; 0 if none does."""
        lag_s = np.abs(self.lag_s[np.abs(self.lag_s) > _SHORTEST_LAG_S])
        return float(np.median(lag_s)) if len(lag_s) else 0.0

    def coherence(self, frequency_hz: Real) -> Real:
        """Re sum(phasor exp(-j 2 pi f lag)) / sum |phasor| for each f: 1 if f explains them all, about 0 if none."""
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


def _nats(coherence: Real, independent: float) -> Real:
    """Log-likelihood of von Mises phases against uniform ones."""
    squared = np.clip(coherence, 0, 1 - 1e-9) ** 2
    return max(independent - 1, 0) * (squared - np.log1p(-squared)) / 2


def _phase_steps(signal: Complex, time_s: Real, step: int) -> _PhaseSteps:
    """The phase changes of `signal` [round, signal, subcarrier] over `step` rounds, each pooled over the band."""
    early, late = signal[:-step], signal[step:]
    size = np.sqrt(power(early).sum(axis=2) * power(late).sum(axis=2))
    phasor = divide(np.sum(early.conj() * late, axis=2), size)
    lag_s = time_s[step:] - time_s[:-step]
    usable = (phasor != 0) & np.isfinite(lag_s)
    return _PhaseSteps(phasor[usable], lag_s[usable])


@dataclass(frozen=True)
class _Series:
    """Signals [round, signal, subcarrier] that only the rotation should change, and their times [round, signal]."""

    signal: Complex
    time_s: Real
    signals_per_link: int = 1

    @cached_property
    def steps(self) -> _PhaseSteps:
        """The changes between consecutive rounds. Long pauses are dropped, as they would need a finer search."""
        phasors = _phase_steps(self.signal, self.time_s, 1)
        near = np.abs(phasors.lag_s) <= 4 * phasors.typical_s
        return _PhaseSteps(phasors.phasor[near], phasors.lag_s[near])

    def nats(self, frequency_hz: Real) -> Real:
        size = np.abs(self.steps.phasor)
        return _nats(self.steps.coherence(frequency_hz), size.sum() ** 2 / np.sum(size**2) / self.signals_per_link)

    def peaks_hz(self, grid_hz: Real) -> Real:
        height = self.steps.coherence(grid_hz)
        return self.steps.refined(grid_hz[(height >= np.roll(height, 1)) & (height >= np.roll(height, -1))])

    def sharpened(self, frequency_hz: Real) -> Rotation:
        """Refine a frequency by doubling the lag for as long as the signals stay coherent.

        With the final coherence c, std_hz = sqrt(1 - c^2) / (2 pi sqrt(sum lag^2)).
        """
        phasors, step = self.steps, 2
        best_hz = phasors.refined(frequency_hz)
        at_one_step = phasors.coherence(best_hz)[0]
        while step < len(self.signal) and (longer := _phase_steps(self.signal, self.time_s, step)).typical_s:
            sharper_hz = longer.refined(best_hz)
            if longer.coherence(sharper_hz)[0] < at_one_step**3:
                break
            best_hz, phasors, step = sharper_hz, longer, 2 * step
        scatter_rad = np.sqrt(max(1 - phasors.coherence(best_hz)[0] ** 2, 0))
        std_hz = scatter_rad / (2 * np.pi * np.linalg.norm(phasors.lag_s))
        return Rotation(float(best_hz[0]), float(std_hz), measured=True)


def _fit(apart_s: Real, *candidates: _Series) -> Rotation:
    """The rotation that best fits all the series together, refined on the first series that shows it clearly.

    `apart_s` holds the times between the two directions of each link, through which a rotation affects the
    coefficients.
    """
    series = [one for one in candidates if len(one.steps.lag_s) >= 2 and one.steps.typical_s]
    if not series:
        return Rotation()
    typical_s = max(one.steps.typical_s for one in series)
    longest_s = max(np.abs(one.steps.lag_s).max() for one in series)
    grid_hz = np.arange(-_SEARCHED_CYCLES / typical_s, _SEARCHED_CYCLES / typical_s, 1 / (16 * longest_s))
    tried_hz = np.concatenate([np.zeros(1), *(one.peaks_hz(grid_hz) for one in series)])
    nats = np.array([one.nats(tried_hz) for one in series])
    # A penalty on |f| picks the slowest of the aliases that evenly spaced rounds cannot tell apart.
    evidence = nats.sum(axis=0) - 2 * np.log1p(np.abs(tried_hz) * typical_s)
    evidence[0] += _EVIDENCE_NATS
    best = evidence.argmax()
    rotation = Rotation(measured=bool(nats[:, best].sum() >= _EVIDENCE_NATS))
    clearest = series[np.argmax(nats[:, best] >= min(_EVIDENCE_NATS, nats[:, best].max()))]
    if best:
        rotation = clearest.sharpened(tried_hz[[best]])
    elif rotation.measured and np.nanmax(np.abs(apart_s)) > LONGEST_UNCHECKED_S:
        # Over so long a time, a rotation that is too slight to be removed still counts as an error.
        slight = clearest.sharpened(tried_hz[:1])
        rotation = replace(rotation, std_hz=float(np.hypot(slight.frequency_hz, slight.std_hz)))
    for other in np.argsort(-evidence)[: np.sum(evidence > evidence[best] - _RIVAL_NATS)]:
        apart_hz = tried_hz[other] - tried_hz[best]
        if abs(apart_hz) * typical_s > 0.05 and np.nanmin(np.cos(2 * np.pi * apart_hz * apart_s)) < 0.99:
            return replace(rotation, rival_hz=float(tried_hz[other]), step_s=typical_s)
    return rotation


def fit_rotation(links: Links) -> Rotation:
    """Estimate the rotation from soundings whose oscillators keep their phases.

    A static channel shows the rotation in each direction of each link. A changing one shows it only in conj(y_ij) y_ji,
    and only if the time between the two directions varies from round to round.
    """
    if links.time_s is None or links.rounds < 2:
        return Rotation()
    forward, backward = links.channel
    apart_s = links.time_s[1] - links.time_s[0]
    return _fit(
        apart_s,
        _Series(np.hstack([forward, backward]), np.hstack(list(links.time_s)), signals_per_link=2),
        _Series(forward.conj() * backward, apart_s),
    )


def rotation_between_hz(earlier: Links, later: Links) -> float:
    """Estimate the rotation from two rounds between which the oscillators drifted. Their phases cancel in y_ij y_ji.

    Every link has the same lag, so the slowest rotation of maximum likelihood is the mean phase change over that lag.
    """
    some = slice(None, None, 1 + len(later.noise_span) // _MOST_LINKS)
    early, late = (links.h[links.rows[0, 0, some]] * links.h[links.rows[1, 0, some]] for links in (earlier, later))
    early, late = early[:, None], late[:, :, None]
    size = np.sqrt((early.conj() @ early.swapaxes(1, 2)).real.astype(float) * (late.swapaxes(1, 2).conj() @ late).real)
    phasor = divide(early.conj() @ late, size)
    length, rotated = np.abs(phasor), phasor.sum()
    lag_s = 2 * float(later.link_time_s[0] - earlier.link_time_s[0])
    if np.count_nonzero(length) < 2 or lag_s < _SHORTEST_LAG_S:
        return 0.0
    at_best, at_rest = _nats(
        np.array([abs(rotated), rotated.real]) / length.sum(), length.sum() ** 2 / np.sum(length**2)
    )
    cycles = float(np.angle(rotated)) / (2 * np.pi)
    return cycles / lag_s if at_best - 2 * np.log1p(abs(cycles)) > at_rest + _EVIDENCE_NATS else 0.0
