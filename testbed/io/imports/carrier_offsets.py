"""Which radios' carriers are off, in links that were sounded in turn, frame after frame.

An offset v_j - v_i turns the link from j to i by exp(j 2 pi (v_j - v_i) t). The antennas send at different
times, so part of that passes for a coefficient. It shows in two ways:

- From frame to frame, in y_ij conj(y_ji), where the channel cancels. That is sharp, but blind at multiples of
  half the frame rate.
- Within a burst, which is coarse and has no such blind spots.
"""

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.phy.cfo import CfoMeasurement, fit_offsets

_SIGMAS = 5
_LEAST_PRECISION = 25.0  # Noise alone gives about 2.
# Echoes across a burst's edges, and an amplifier that is warming up, may turn a burst by this much.
_BURST_BIAS_RAD = 0.05


def likeness(early: Complex, late: Complex) -> Complex:
    """[4, ...]: sums over the first and last axes, which add up over pieces and give the turn between the two."""
    both = (early != 0) & (late != 0)
    terms = (early.conj() * late, power(early) * both, power(late) * both, both)
    return np.array([term.sum(axis=-1).sum(axis=0, dtype=np.complex128) for term in terms])


def _turn(sums: Complex) -> tuple[Real, Real]:
    """The angle, and one over its variance: 2 n c / (1 - c) for n samples of squared coherence c. 0 if unclear."""
    coherence = np.minimum(divide(power(sums[0]), (sums[1] * sums[2]).real), 1 - 1e-6)
    precision = 2 * (sums[3].real - 1) * coherence / (1 - coherence)
    return np.angle(sums[0]), np.where(precision > _LEAST_PRECISION, precision, 0)


def _off(angle_rad: Real, precision: Real, radio: Index, lag_s: float, limit_hz: float) -> Real:
    """[antenna] in Hz from the median radio, or 0 where not clearly over the limit. The turns are [rx, tx]."""
    pairs = zip(*np.nonzero(np.triu(precision)), strict=True)
    beats = [CfoMeasurement(radio[tx], radio[rx], angle_rad[rx, tx], precision[rx, tx]) for rx, tx in pairs]
    fitted = fit_offsets(beats, int(radio.max()) + 1, lag_s) if beats else None
    if fitted is None:
        return np.zeros(len(radio))
    offset_hz, std_hz = fitted
    offset_hz = offset_hz - np.median(offset_hz[std_hz > 0])
    return np.where((np.abs(offset_hz) > np.maximum(limit_hz, _SIGMAS * std_hz)) & (std_hz > 0), offset_hz, 0)[radio]


def within_bursts(sums: Complex, radio: Index, lag_s: float, burst_s: float) -> tuple[Real, float]:
    """From the `likeness` [4, rx, tx] of stretches `lag_s` apart, whose first and last are `burst_s` apart.

    Returns each antenna's offset, and the rotation common to all links, in Hz; both 0 unless clear.
    """
    angle_rad, precision = _turn(sums)
    precision = 4 * divide(precision * precision.T, precision + precision.T)
    limit_hz = _BURST_BIAS_RAD / (2 * np.pi * burst_s)
    offset_hz = _off((angle_rad - angle_rad.T) / 2, precision, radio, lag_s, limit_hz)
    total = np.triu(precision).sum()
    common_rad = float(divide((precision * angle_rad).sum() / 2, total))
    clear = abs(common_rad) > 2 * np.pi * limit_hz * lag_s and common_rad**2 * total > _SIGMAS**2
    return offset_hz, clear * common_rad / (2 * np.pi * lag_s)


def between_frames(h: Complex, frames: Index, radio: Index, frame_s: float, usable: Mask, limit_hz: float) -> Real:
    """[antenna] in Hz, modulo half the frame rate, from h [round, rx, tx, subcarrier] in `frames` [round].

    It is 0 unless clearly over the limit. Only the `usable` links [rx, tx] count.
    """
    steps = np.diff(frames)
    if len(steps) == 0:
        return np.zeros(len(radio))
    # The commonest step, since frames may be missing.
    lengths, counts = np.unique(steps, return_counts=True)
    step = int(lengths[counts.argmax()])
    earlier = np.flatnonzero(steps == step)
    sums = np.zeros((4, *usable.shape), dtype=np.complex128)
    for rx, tx in zip(*np.nonzero(np.triu(usable & usable.T)), strict=True):
        two_way = np.nan_to_num(h[:, rx, tx].astype(np.complex128) * h[:, tx, rx].conj())
        sums[:, rx, tx] = likeness(two_way[earlier], two_way[earlier + 1])
    return _off(*_turn(sums), radio, 2 * step * frame_s, limit_hz)
