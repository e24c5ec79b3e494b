"""The delay of a response across the band, on any set of frequencies."""

import numpy as np

from testbed.core.arrays import Complex, Real, divide

# Two frequencies that differ by less than this fraction of the widest gap differ only by rounding.
SAME_FREQUENCY = 1e-6
_OVERSAMPLING = 4
_LARGEST_GRID = 2**16


def strongest_delay_s(response: Complex, frequency_hz: Real) -> float:
    """The delay t that maximises |sum response exp(j 2 pi frequency t)|, for `response` [subcarrier].

    An oversampled FFT finds the peak, and Newton steps refine it. Of the aliases that the frequency spacing allows, the
    shortest is returned. It is 0 if there is only one frequency.
    """
    distinct_hz = np.unique(frequency_hz)
    if len(distinct_hz) < 2:
        return 0.0
    offset_hz = frequency_hz - distinct_hz[0]
    gaps_hz = np.diff(distinct_hz)
    step_hz = max(gaps_hz[gaps_hz > SAME_FREQUENCY * gaps_hz.max()].min(), offset_hz.max() / _LARGEST_GRID)
    place = np.round(offset_hz / step_hz).astype(int)
    gridded = np.bincount(place, response.real) + 1j * np.bincount(place, response.imag)
    size = 1 << (_OVERSAMPLING * len(gridded)).bit_length()
    delay_s = np.fft.fftfreq(size, step_hz)[np.abs(np.fft.ifft(gridded, size)).argmax()]
    weight = np.abs(response)
    centred_hz = frequency_hz - divide(weight @ frequency_hz, weight.sum())
    for _ in range(3):
        rotated = response * np.exp(2j * np.pi * centred_hz * delay_s)
        rotated *= np.exp(-1j * np.angle(rotated.sum()))
        curvature = max(rotated.real @ centred_hz**2, 0.2 * weight @ centred_hz**2)
        delay_s -= divide(rotated.imag @ centred_hz, 2 * np.pi * curvature)
    return float(delay_s)


def delays_ns(coefficient: Complex, frequency_hz: Real) -> Real:
    """[antenna], the delay of each row of `coefficient`; NaN if it is known on fewer than two frequencies."""
    delays_s = [
        strongest_delay_s(row[known] / np.abs(row[known]), frequency_hz[known]) if known.sum() > 1 else np.nan
        for row, known in zip(coefficient, np.isfinite(coefficient), strict=True)
    ]
    return 1e9 * np.array(delays_s)
