"""Separates the cyclic shifts of one comb, and carries each channel to every subcarrier.

With the base sequence divided out, the comb's m-th subcarrier holds z = sum_s h_s exp(j 2 pi s m / S).
On the strand of subcarriers with m = p mod S, that is one channel, g_p = sum_s h_s exp(j 2 pi s p / S).
Each strand is interpolated across the band, and a DFT over p returns the h_s. So both directions of a
link end up on the same frequencies, whichever combs they used.

The interpolation assumes only that the paths lie in a window of delay, whose place and width are chosen
by marginal likelihood. A strand sees delay modulo `Comb.span_samples`; `timing` settles the rest.
The subcarrier at the carrier is left out, because DC offsets and oscillator leakage land on it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Index, Mask, Real, power
from testbed.core.schedule import Numerology
from testbed.phy.timing import noise_peak

# Noise over signal on one subcarrier: the values that the likelihood is tried at.
_NOISE_RATIOS = 10.0 ** np.arange(2.0, -13.0, -0.5)
# Noise alone reaches about 10 nats at its luckiest delay.
_DETECTION_NATS = 20.0
# A strand needs spare samples, to tell noise from signal and to reach the band's edges.
_MOST_OF_SPAN = 0.8


@dataclass(frozen=True)
class Comb:
    numerology: Numerology
    combs: int
    shifts: int
    index: int

    @property
    def span_samples(self) -> float:
        return self.numerology.fft_size / (self.combs * self.shifts)

    @cached_property
    def _wanted(self) -> Index:
        stride = self.combs * self.shifts
        steps = np.arange(-(-self.numerology.subcarriers // stride))
        return self.index + self.combs * np.arange(self.shifts)[:, None] + stride * steps

    @cached_property
    def rows(self) -> Index:
        """[strand, step], positions among the subcarriers. Only those in `valid` count."""
        return np.where(self._wanted < self.numerology.subcarriers, self._wanted, self.index)

    @cached_property
    def valid(self) -> Mask:
        return (self._wanted == self.rows) & (self.numerology.bins[self.rows] != 0)

    def strands(self, spectrum: Complex, pilot: Complex) -> Complex:
        """z as [antenna, strand, step], from [antenna, subcarrier] and shift 0's pilot [subcarrier]."""
        return spectrum[:, self.rows] / pilot[self.rows] * self.valid

    def advance(self, delay_samples: Real | float) -> Complex:
        """The ramp [..., strand, step] that removes each of the delays."""
        phasor = 2j * np.pi * np.asarray(delay_samples)[..., None, None] / self.numerology.fft_size
        # A running product along each strand is several times cheaper than an exponential for each value.
        ramp = np.empty((*phasor.shape[:-2], *self.rows.shape), dtype=np.complex128)
        ramp[..., :1] = np.exp(phasor * self.numerology.bins[self.rows[:, :1]])
        ramp[..., 1:] = np.exp(phasor * self.combs * self.shifts)
        return np.multiply.accumulate(ramp, axis=-1)


@dataclass(frozen=True)
class Window:
    """Where a comb's paths lie, in samples. `peak` is the strongest of them."""

    centre: float
    width: float
    peak: float
    noise_ratio: float
    detected: bool = True

    def moved(self, samples: float) -> "Window":
        return Window(self.centre + samples, self.width, self.peak + samples, self.noise_ratio, self.detected)


@dataclass(frozen=True)
class _Model:
    """g = basis @ x, with x white. On each strand, basis[rows] = left @ diag(gain) @ right."""

    basis: Real
    left: Real
    gain: Real
    right: Real


@lru_cache(maxsize=64)
def _basis(numerology: Numerology, width: float) -> Real:
    """[subcarrier, order], a square root of the covariance sinc(width (k - l) / N) of a flat profile."""
    cycles = numerology.bins / numerology.fft_size
    nodes, weights = np.polynomial.legendre.leggauss(2 * (int(0.5 * width * np.ptp(cycles)) + 12))
    angle = np.pi * width * np.outer(cycles, nodes[nodes > 0])
    features = np.hstack([np.cos(angle), np.sin(angle)]) * np.tile(np.sqrt(weights[nodes > 0]), 2)
    left, gain, _ = np.linalg.svd(features, full_matrices=False)
    return (left * gain)[:, gain > 1e-7 * gain[0]]


@lru_cache(maxsize=1024)
def model_of(comb: Comb, width: float) -> _Model:
    basis = _basis(comb.numerology, width)
    return _Model(basis, *np.linalg.svd(basis[comb.rows] * comb.valid[..., None], full_matrices=False))


def _widths(comb: Comb) -> list[float]:
    """The widths to try. Data symbols need the paths to fit in the prefix, so little more is offered."""
    resolution = comb.numerology.fft_size / comb.numerology.subcarriers
    widest = min(_MOST_OF_SPAN * comb.span_samples, max(1.5 * comb.numerology.prefix_samples, 24.0))
    widths = [0.25 * resolution, resolution]
    while widths[-1] < widest:
        widths.append(min(widths[-1] + max(resolution, 0.2 * widths[-1]), widest))
    return widths


def _delay_profile(strands: Complex) -> Real:
    """Power over one span of delay."""
    return power(fft.ifft(strands, fft.next_fast_len(4 * strands.shape[2]))).sum(axis=(0, 1))


def _leaves_a_path(comb: Comb, strands: Complex, window: Window) -> bool:
    """Whether something outside the window stands out of the noise."""
    profile = _delay_profile(Fit(comb, strands, window).unexplained.transpose(2, 0, 1))
    return bool(profile.max() > profile.mean() * noise_peak(len(strands) * comb.shifts))


def _project(left: Real, strands: Complex) -> Complex:
    """[strand, step, order] and [strand, step, column] to [strand, order, column]."""
    # Real and imaginary parts side by side: a quarter of the work of a complex product.
    parts = np.ascontiguousarray(strands).view(np.float64)
    return (left.transpose(0, 2, 1) @ parts).view(np.complex128)


def find_window(comb: Comb, strands: Complex) -> Window:
    """The likeliest window for `strands` [antenna, strand, step], modulo the span.

    Each antenna's strands are taken as Gaussian with covariance scale * (basis basis' + noise_ratio I).
    With the scale maximised out, the cost is n log(z' R^-1 z) + log det R.
    """
    antennas, samples = len(strands), int(comb.valid.sum())
    energy = power(strands).sum(axis=(1, 2)) + np.finfo(float).tiny
    profile = _delay_profile(strands)
    peak = float(profile.argmax() * comb.span_samples / len(profile))
    widths = _widths(comb)
    best_nats, best = _DETECTION_NATS, Window(peak, widths[len(widths) // 2], peak, 100.0, detected=False)
    centre, previous = peak, 0.0
    for width in widths:
        # Wider windows have stopped paying, and only a distant echo could change that.
        stalled = best.detected and previous > best.width + 2.5 * widths[1]
        if stalled and not _leaves_a_path(comb, strands, best):
            break
        model = model_of(comb, width)
        grown = (width - previous) / 2 * np.array([-1.0, 0.0, 1.0])
        centres = np.concatenate([centre + grown, peak + width * np.array([-0.4, -0.2, 0, 0.2, 0.4])])
        aligned = comb.advance(centres)[:, None] * strands
        columns = aligned.reshape(-1, *comb.rows.shape).transpose(1, 2, 0)
        captured = power(_project(model.left, columns)).reshape(model.gain.size, -1)
        snr = model.gain.reshape(1, -1) ** 2 / _NOISE_RATIOS[:, None]
        explained = ((snr / (1 + snr)) @ captured).reshape(len(_NOISE_RATIOS), len(centres), antennas)
        nats = -samples * np.log(np.maximum(1 - explained / energy, 1e-15)).sum(axis=2)
        nats -= antennas * np.log1p(snr).sum(axis=1)[:, None]
        ratio, place = np.unravel_index(nats.argmax(), nats.shape)
        centre, previous = float(centres[place]), width
        if nats.max() > best_nats:
            best_nats, best = nats.max(), Window(centre, width, peak, float(_NOISE_RATIOS[ratio]))
    return best


@dataclass(frozen=True)
class _Filter:
    """`noise_gain` and `bias_gain` [subcarrier] give one channel's error from the noise and signal power."""

    kept: Real
    inverse: Real
    noise_gain: Real
    bias_gain: Real
    spare_samples: float
    noise_span: float


@lru_cache(maxsize=1024)
def filter_of(comb: Comb, width: float, noise_ratio: float) -> _Filter:
    model = model_of(comb, width)
    # Lighter than a Wiener filter, whose shrinkage would differ between the directions of a link.
    ridge = min(noise_ratio, 1.0) / 10
    inverse = model.gain / (model.gain**2 + ridge)
    kept = inverse * model.gain
    absorbed = kept * (2 - kept)
    reach = (model.basis @ model.right.transpose(0, 2, 1)) ** 2 / comb.shifts**2
    missed = np.sum(model.basis**2, axis=1) / comb.shifts - np.einsum("pko,po->k", reach, absorbed)
    return _Filter(
        kept,
        inverse,
        noise_gain=np.einsum("pko,po->k", reach, inverse**2),
        bias_gain=np.maximum(missed, 0),
        spare_samples=float(comb.valid.sum() - absorbed.sum()),
        noise_span=comb.numerology.subcarriers * comb.shifts / float(kept.sum()),
    )


class Fit:
    """One comb, as heard by the antennas of one radio, fitted inside a window.

    `residual` [antenna] is the energy that the window does not explain, over `spare_samples` degrees of
    freedom. It holds noise, interference and paths outside the window alike.
    """

    def __init__(self, comb: Comb, strands: Complex, window: Window) -> None:
        self._comb, self._window = comb, window
        self._model = model_of(comb, window.width)
        self._filter = filter_of(comb, window.width, window.noise_ratio)
        self._advance = comb.advance(window.centre)
        columns = (strands * self._advance).transpose(1, 2, 0)
        self._captured = _project(self._model.left, columns)
        self._fitted = self._model.left @ (self._captured * self._filter.kept[..., None])
        self.unexplained = columns - self._fitted
        self.residual = power(self.unexplained).sum(axis=(0, 1))
        self.spare_samples = self._filter.spare_samples
        self.noise_span = self._filter.noise_span

    def noise_var(self) -> Real:
        """[antenna], that of `channels`, as a mean over the band."""
        return self.residual / self.spare_samples * self._filter.noise_gain.mean()

    def spectrum(self, pilot: Complex) -> Complex:
        """The comb's part of the received symbol without its noise, as [antenna, subcarrier]."""
        comb = self._comb
        spectrum = np.zeros((len(self.residual), len(pilot)), dtype=np.complex128)
        fitted = self._fitted.transpose(2, 0, 1) / self._advance
        spectrum[:, comb.rows[comb.valid]] = fitted[:, comb.valid]
        return spectrum * pilot

    def channels(self) -> Complex:
        """h as [antenna, shift, subcarrier]."""
        numerology = self._comb.numerology
        weights = _project(self._model.right, self._captured * self._filter.inverse[..., None])
        by_shift = np.fft.fft(weights, axis=0) / self._comb.shifts
        delay = np.exp(-2j * np.pi * numerology.bins * self._window.centre / numerology.fft_size)
        return _project(self._model.basis.T[None], by_shift).transpose(2, 0, 1) * delay
