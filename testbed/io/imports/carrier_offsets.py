"""Estimates each radio's carrier frequency offset (CFO) from links that were sounded frame after frame.

With CFOs v, the link y_ij from j to i rotates by exp(j 2 pi (v_j - v_i) t). The antennas send at different times, so
part of that rotation would be mistaken for a calibration coefficient. There are two estimates:

- Between frames, from y_ij conj(y_ji), in which the channel cancels. It is precise, but aliases at multiples of half
  the frame rate.
- Within a burst, from its repeated symbols. It is coarse, and finds the CFOs that the first one misses.
"""

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.phy.cfo import CfoMeasurement, fit_offsets

_SIGMAS, _MOST_REFITS = 5, 3
_LEAST_PRECISION = 25.0  # Noise alone gives about 2.
# Echoes across a burst's edges, and an amplifier that is warming up, may rotate a burst's phase by this much.
_BURST_BIAS_RAD = 0.05


def correlation_sums(early: Complex, late: Complex) -> Complex:
    """[4, ...]: the sums of conj(early) late, |early|^2, |late|^2 and 1, over the samples where neither is 0.

    They run over the first and last axes. The sums of several pieces of a trace can be added.
    """
    both = (early != 0) & (late != 0)
    terms = (early.conj() * late, power(early) * both, power(late) * both, both)
    return np.array([term.sum(axis=-1).sum(axis=0, dtype=np.complex128) for term in terms])


def _rotation(sums: Complex) -> tuple[Real, Real]:
    """The phase rotation from early to late in radians, and its precision, which is 0 if noise could explain it.

    precision = 1 / variance = 2 (n - 1) c / (1 - c), for n samples with a squared coherence of c.
    """
    coherence = np.minimum(divide(power(sums[0]), (sums[1] * sums[2]).real), 1 - 1e-6)
    precision = 2 * (sums[3].real - 1) * coherence / (1 - coherence)
    return np.angle(sums[0]), np.where(precision > _LEAST_PRECISION, precision, 0)


def _significant_offsets(angle_rad: Real, precision: Real, radio: Index, lag_s: float, limit_hz: float) -> Real:
    """[antenna]: the CFO in Hz from the median radio, fitted to the rotations [rx, tx] over `lag_s`.

    It is 0 unless it exceeds both `limit_hz` and five standard deviations.
    """
    pairs = zip(*np.nonzero(np.triu(precision)), strict=True)
    measurements = [CfoMeasurement(radio[tx], radio[rx], angle_rad[rx, tx], precision[rx, tx]) for rx, tx in pairs]
    fitted = fit_offsets(measurements, int(radio.max()) + 1, lag_s) if measurements else None
    if fitted is None:
        return np.zeros(len(radio))
    offset_hz, std_hz = fitted
    offset_hz = offset_hz - np.median(offset_hz[std_hz > 0])
    return np.where((np.abs(offset_hz) > np.maximum(limit_hz, _SIGMAS * std_hz)) & (std_hz > 0), offset_hz, 0)[radio]


def within_bursts(sums: Complex, radio: Index, lag_s: float, burst_s: float) -> tuple[Real, float]:
    """Each antenna's CFO, and the rotation rate common to all links, in Hz. Each is 0 unless it is significant.

    `sums` [4, rx, tx] are the `correlation_sums` at a lag of `lag_s`, and `burst_s` is the time from the first repeat
    to the last. With a link's rotation a_ij and its precision p_ij, the CFO is in (a_ij - a_ji) / 2 and the common
    rotation in (a_ij + a_ji) / 2. Both have the precision 4 p_ij p_ji / (p_ij + p_ji).
    """
    angle_rad, precision = _rotation(sums)
    precision = 4 * divide(precision * precision.T, precision + precision.T)
    limit_hz = _BURST_BIAS_RAD / (2 * np.pi * burst_s)
    offset_hz = _significant_offsets((angle_rad - angle_rad.T) / 2, precision, radio, lag_s, limit_hz)
    total = np.triu(precision).sum()
    common_rad = float(divide((precision * angle_rad).sum() / 2, total))
    clear = abs(common_rad) > 2 * np.pi * limit_hz * lag_s and common_rad**2 * total > _SIGMAS**2
    return offset_hz, clear * common_rad / (2 * np.pi * lag_s)


def between_frames(h: Complex, frames: Index, radio: Index, frame_s: float, usable: Mask, limit_hz: float) -> Real:
    """[antenna]: the CFO in Hz, modulo half the frame rate, or 0 unless it is significantly over `limit_hz`.

    `h` is [round, rx, tx, subcarrier], and `frames` has each round's frame number. Only `usable` links [rx, tx] count.
    """
    steps = np.diff(frames)
    if len(steps) == 0:
        return np.zeros(len(radio))
    # Compare frames at their most common spacing, since frames may be missing.
    lengths, counts = np.unique(steps, return_counts=True)
    step = int(lengths[counts.argmax()])
    earlier = np.flatnonzero(steps == step)
    sums = np.zeros((4, *usable.shape), dtype=np.complex128)
    for rx, tx in zip(*np.nonzero(np.triu(usable & usable.T)), strict=True):
        two_way = np.nan_to_num(h[:, rx, tx].astype(np.complex128) * h[:, tx, rx].conj())
        sums[:, rx, tx] = correlation_sums(two_way[earlier], two_way[earlier + 1])
    return _significant_offsets(*_rotation(sums), radio, 2 * step * frame_s, limit_hz)


def of_radios(link_hz: Real) -> tuple[Real, float]:
    """Split the links' frequency offsets [rx, tx] into each radio's CFO [radio] and an offset common to all links.

    It fits link_hz = v_tx - v_rx + common, by least squares on the links that are not NaN, with the worst left out
    while any misses by much. v counts from the median radio, and is NaN for a radio that has no link.
    """
    rx, tx = np.nonzero(np.isfinite(link_hz))
    design = np.column_stack([np.eye(len(link_hz))[tx] - np.eye(len(link_hz))[rx], np.ones(len(rx))])
    # Without a link in both directions or a loop, the two cannot be told apart, and the common offset is taken as 0.
    design[:, -1] *= np.linalg.matrix_rank(design) > np.linalg.matrix_rank(design[:, :-1])
    kept, measured_hz = np.ones(len(rx), dtype=bool), link_hz[rx, tx]
    for _ in range(_MOST_REFITS):
        fitted_hz = np.linalg.lstsq(design[kept], measured_hz[kept], rcond=None)[0]
        miss_hz = np.abs(design @ fitted_hz - measured_hz)
        kept = miss_hz <= max(_SIGMAS * np.median(miss_hz), 1e-6)
    has_link = design[:, :-1].any(axis=0)
    own_hz = np.where(has_link, fitted_hz[:-1], np.nan)
    return own_hz - np.sort(own_hz[has_link])[(has_link.sum() - 1) // 2], float(fitted_hz[-1])
