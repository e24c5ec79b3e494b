"""Channel estimation on one pilot comb: separates its cyclic shifts, and interpolates each to every subcarrier.

With the base sequence divided out, the comb's m-th subcarrier holds z = sum_s h_s exp(j 2 pi s m / S), for S shifts.
Sub-comb p is the subcarriers with m = p mod S. On it, z is one smooth channel, g_p = sum_s h_s exp(j 2 pi s p / S).
Each sub-comb is interpolated across the band, and a DFT over p returns the h_s. So both directions of a link end up on
the same frequencies, whichever combs they used.

The interpolation assumes only that the paths lie in a delay window, whose centre and width are chosen by marginal
likelihood. A sub-comb gives delay only modulo `Comb.span_samples`, and `timing` resolves that ambiguity. The DC
subcarrier is left out, because DC offsets and LO leakage land on it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, special

from testbed.core.arrays import Complex, Index, Mask, Real, power
from testbed.core.schedule import Numerology
from testbed.phy.timing import noise_peak

# The noise-to-signal ratios, per subcarrier, at which the likelihood is evaluated.
_NOISE_RATIOS = 10.0 ** np.arange(2.0, -13.0, -0.5)
# The log-likelihood ratio at which a pilot counts as detected. Noise alone reaches about 10 nats at its best delay.
_DETECTION_NATS = 20.0
# The widest delay window, as a fraction of the span. A sub-comb needs more samples than unknowns, to tell noise from
# signal and to extrapolate to the band's edges.
_MOST_OF_SPAN = 0.8
# The search goes on to this many times the width that would hold an echo, since its centre may lag behind.
_SEARCH_MARGIN = 1.4


@dataclass(frozen=True)
class Comb:
    """One of `combs` interleaved sets of subcarriers, from subcarrier `index` on, with `shifts` cyclic shifts."""

    numerology: Numerology
    combs: int
    shifts: int
    index: int

    @property
    def span_samples(self) -> float:
        """The unambiguous range of delay, which is also the delay between two adjacent cyclic shifts."""
        return self.numerology.fft_size / (self.combs * self.shifts)

    @cached_property
    def _wanted(self) -> Index:
        stride = self.combs * self.shifts
        steps = np.arange(-(-self.numerology.subcarriers // stride))
        return self.index + self.combs * np.arange(self.shifts)[:, None] + stride * steps

    @cached_property
    def rows(self) -> Index:
        """The subcarrier indices [sub-comb, step]. Entries that are not `valid` are padding, or the DC subcarrier."""
        return np.where(self._wanted < self.numerology.subcarriers, self._wanted, self.index)

    @cached_property
    def valid(self) -> Mask:
        return (self._wanted == self.rows) & (self.numerology.bins[self.rows] != 0)

    def subcombs(self, spectrum: Complex, pilot: Complex) -> Complex:
        """Return z [antenna, sub-comb, step]: `spectrum` [antenna, subcarrier] over shift 0's `pilot` [subcarrier]."""
        return spectrum[:, self.rows] / pilot[self.rows] * self.valid

    def advance(self, delay_samples: Real | float) -> Complex:
        """Return the phase ramp [..., sub-comb, step] that removes each of the delays."""
        exponent = 2j * np.pi * np.asarray(delay_samples)[..., None, None] / self.numerology.fft_size
        # A running product along each sub-comb is several times cheaper than an exponential for each value.
        ramp = np.empty((*exponent.shape[:-2], *self.rows.shape), dtype=np.complex128)
        ramp[..., :1] = np.exp(exponent * self.numerology.bins[self.rows[:, :1]])
        ramp[..., 1:] = np.exp(exponent * self.combs * self.shifts)
        return np.multiply.accumulate(ramp, axis=-1)


@dataclass(frozen=True)
class DelayWindow:
    """The range of delays, in samples, that holds a comb's paths.

    `peak` is the strongest path's delay, and `noise_ratio` the likeliest noise-to-signal ratio per subcarrier.
    `detected` is False if no pilot stood out of the noise.
    """

    centre: float
    width: float
    peak: float
    noise_ratio: float
    detected: bool = True

    def moved(self, samples: float) -> "DelayWindow":
        return DelayWindow(self.centre + samples, self.width, self.peak + samples, self.noise_ratio, self.detected)


@dataclass(frozen=True)
class _Model:
    """The channel prior g = basis @ x, x white, and its SVD per sub-comb: basis[rows] = left @ diag(gain) @ right."""

    basis: Real
    left: Real
    gain: Real
    right: Real


@lru_cache(maxsize=64)
def _basis(numerology: Numerology, width: float) -> Real:
    """Return [subcarrier, order], a square root of sinc(width (k - l) / N): a flat delay profile's covariance.

    Gaussian quadrature over the delay gives such a root as sines and cosines. Their singular vectors then give the
    fewest columns that have the same span. The functions are smooth, so a few subcarriers show that span.
    """
    cycles = numerology.bins / numerology.fft_size
    count = int(0.5 * width * np.ptp(cycles)) + 12
    nodes, weights = (one[count:] for one in special.roots_legendre(2 * count))
    # Along the band each phasor is a geometric series, which is several times cheaper than an exponential for each.
    phasors = np.empty((len(cycles), count), dtype=np.complex128)
    phasors[0] = np.sqrt(weights) * np.exp(1j * np.pi * width * cycles[0] * nodes)
    phasors[1:] = np.exp(1j * np.pi * width * nodes / numerology.fft_size)
    features = np.multiply.accumulate(phasors).view(np.float64)
    # Chebyshev's points crowd towards the band's edges, where a smooth function is least bound by the others.
    sampled = np.unique(np.round((len(cycles) - 1) * np.sin(np.linspace(0, np.pi / 2, 4 * count)) ** 2).astype(int))
    _, gain, right = np.linalg.svd(features[sampled] * np.sqrt(np.gradient(sampled))[:, None], full_matrices=False)
    return features @ right[gain > 1e-7 * gain[0]].T


@lru_cache(maxsize=1024)
def model_of(comb: Comb, width: float) -> _Model:
    basis = _basis(comb.numerology, width)
    return _Model(basis, *np.linalg.svd(basis[comb.rows] * comb.valid[..., None], full_matrices=False))


def _widths(comb: Comb) -> list[float]:
    """Return the window widths to try. They end a little past the cyclic prefix, which data symbols' paths must fit."""
    resolution = comb.numerology.fft_size / comb.numerology.subcarriers
    widest = min(_MOST_OF_SPAN * comb.span_samples, max(1.5 * comb.numerology.prefix_samples, 24.0))
    widths = [0.25 * resolution, resolution]
    while widths[-1] < widest:
        widths.append(min(widths[-1] + max(resolution, 0.2 * widths[-1]), widest))
    return widths


def _delay_profile(subcombs: Complex) -> Real:
    """Return the power delay profile over one span."""
    return power(fft.ifft(subcombs, fft.next_fast_len(4 * subcombs.shape[2]))).sum(axis=(0, 1))


def _width_to_reach(comb: Comb, subcombs: Complex, window: DelayWindow) -> float:
    """Return the width that would also hold every path that stands out of the fit's residual; 0 if none does."""
    profile = _delay_profile(DelayFit(comb, subcombs, window).unexplained.transpose(2, 0, 1))
    from_centre = np.fft.fftfreq(len(profile)) * comb.span_samples
    left = from_centre[profile > profile.mean() * noise_peak(len(subcombs) * comb.shifts)]
    return float(np.ptp([-window.width / 2, window.width / 2, *left])) if len(left) else 0.0


def _project(left: Real, subcombs: Complex) -> Complex:
    """Return left' @ subcombs: [sub-comb, step, order] and [sub-comb, step, column] to [sub-comb, order, column]."""
    # Real and imaginary parts side by side: a quarter of the work of a complex product.
    parts = np.ascontiguousarray(subcombs).view(np.float64)
    return (left.transpose(0, 2, 1) @ parts).view(np.complex128)


def find_window(comb: Comb, subcombs: Complex) -> DelayWindow:
    """Return the maximum-likelihood delay window, modulo the span, for z [antenna, sub-comb, step].

    Each antenna's n samples are taken as Gaussian with covariance scale * R, where R = basis basis' + noise_ratio I.
    With the scale maximised out, the cost is n log(z' R^-1 z) + log det R.
    """
    antennas, samples = len(subcombs), int(comb.valid.sum())
    energy = power(subcombs).sum(axis=(1, 2)) + np.finfo(float).tiny
    profile = _delay_profile(subcombs)
    peak = float(profile.argmax() * comb.span_samples / len(profile))
    widths = _widths(comb)
    best_nats, best = _DETECTION_NATS, DelayWindow(peak, widths[len(widths) // 2], peak, 100.0, detected=False)
    centre, previous, needed = peak, 0.0, None
    for width in widths:
        # Widening has stopped raising the likelihood, and only a distant echo could change that.
        if best.detected and previous > best.width + 2.5 * widths[1]:
            needed = _width_to_reach(comb, subcombs, best) if needed is None else needed
            if previous > _SEARCH_MARGIN * needed:
                break
        model = model_of(comb, width)
        grown = (width - previous) / 2 * np.array([-1.0, 0.0, 1.0])
        centres = np.concatenate([centre + grown, peak + width * np.array([-0.4, -0.2, 0, 0.2, 0.4])])
        aligned = comb.advance(centres)[:, None] * subcombs
        columns = aligned.reshape(-1, *comb.rows.shape).transpose(1, 2, 0)
        captured = power(_project(model.left, columns)).reshape(model.gain.size, -1)
        snr = model.gain.reshape(1, -1) ** 2 / _NOISE_RATIOS[:, None]
        explained = ((snr / (1 + snr)) @ captured).reshape(len(_NOISE_RATIOS), len(centres), antennas)
        nats = -samples * np.log(np.maximum(1 - explained / energy, 1e-15)).sum(axis=2)
        nats -= antennas * np.log1p(snr).sum(axis=1)[:, None]
        ratio, place = np.unravel_index(nats.argmax(), nats.shape)
        centre, previous = float(centres[place]), width
        if nats.max() > best_nats:
            best_nats, best = nats.max(), DelayWindow(centre, width, peak, float(_NOISE_RATIOS[ratio]))
            needed = None
    return best


@dataclass(frozen=True)
class _Filter:
    """The regularised least-squares filter for one delay window, and the error variance of its output:

        var h[k] = noise_gain[k] noise power + bias_gain[k] signal power

    Attributes:
        inverse, kept: [sub-comb, mode], g / (g^2 + ridge) and g^2 / (g^2 + ridge) for each singular value g.
        spare_samples: The residual's degrees of freedom, samples - sum kept (2 - kept).
        noise_span: How many neighbouring subcarriers of the estimate share one independent noise sample.
    """

    kept: Real
    inverse: Real
    noise_gain: Real
    bias_gain: Real
    spare_samples: float
    noise_span: float


@lru_cache(maxsize=1024)
def filter_of(comb: Comb, width: float, noise_ratio: float) -> _Filter:
    model = model_of(comb, width)
    # Less regularised than a Wiener filter, whose shrinkage would differ between the two directions of a link.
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


class DelayFit:
    """The channel estimate of one comb at the antennas of one radio, fitted inside a delay window.

    `residual` [antenna] is the energy that the fit does not explain, with `spare_samples` degrees of freedom. It holds
    noise, interference and paths outside the window alike.
    """

    def __init__(self, comb: Comb, subcombs: Complex, window: DelayWindow) -> None:
        self._comb, self._window = comb, window
        self._model = model_of(comb, window.width)
        self._filter = filter_of(comb, window.width, window.noise_ratio)
        self._advance = comb.advance(window.centre)
        columns = (subcombs * self._advance).transpose(1, 2, 0)
        self._captured = _project(self._model.left, columns)
        self._fitted = self._model.left @ (self._captured * self._filter.kept[..., None])
        self.unexplained = columns - self._fitted
        self.residual = power(self.unexplained).sum(axis=(0, 1))
        self.spare_samples = self._filter.spare_samples
        self.noise_span = self._filter.noise_span

    def noise_var(self) -> Real:
        """Return the noise variance [antenna] of `channels`: residual / spare_samples times the mean noise gain."""
        return self.residual / self.spare_samples * self._filter.noise_gain.mean()

    def spectrum(self, pilot: Complex) -> Complex:
        """Return the comb's part of the received symbol without its noise, as [antenna, subcarrier]."""
        comb = self._comb
        spectrum = np.zeros((len(self.residual), len(pilot)), dtype=np.complex128)
        fitted = self._fitted.transpose(2, 0, 1) / self._advance
        spectrum[:, comb.rows[comb.valid]] = fitted[:, comb.valid]
        return spectrum * pilot

    def left_by(self, ratio: Complex) -> Complex:
        """Return [sub-comb, step, antenna, shift], what `unexplained` gains if a port adds `ratio` times its pilot.

        `ratio` is [sub-comb, step]. A part of that is absorbed by the fit.
        """
        comb, left = self._comb, self._model.left
        # [shift, order, antenna], the channels in the model's basis.
        weights = np.fft.fft(_project(self._model.right, self._captured * self._filter.inverse[..., None]), axis=0)
        of_shift = np.exp(2j * np.pi * np.outer(*[np.arange(comb.shifts)] * 2) / comb.shifts) / comb.shifts
        h = self._model.basis[comb.rows] @ weights.transpose(1, 2, 0).reshape(weights.shape[1], -1)
        added = h.reshape(*ratio.shape, -1, comb.shifts) * (ratio[..., None] * of_shift[:, None])[:, :, None]
        columns = added.reshape(h.shape)
        return (columns - left @ (_project(left, columns) * self._filter.kept[..., None])).reshape(added.shape)

    def channels(self) -> Complex:
        """Return the channel estimates h [antenna, shift, subcarrier]."""
        numerology = self._comb.numerology
        weights = _project(self._model.right, self._captured * self._filter.inverse[..., None])
        by_shift = np.fft.fft(weights, axis=0) / self._comb.shifts
        delay = np.exp(-2j * np.pi * numerology.bins * self._window.centre / numerology.fft_size)
        return _project(self._model.basis.T[None], by_shift).transpose(2, 0, 1) * delay
