"""Interpolates coefficients to frequencies other than those that they were estimated on."""

import numpy as np

from testbed.core.arrays import Complex, Real
from testbed.core.delay import SAME_FREQUENCY, strongest_delay_s
from testbed.core.errors import InputError

# Frequencies that were rounded, as to single precision, still count as the same.
_ROUNDING = 2e-7
# No OFDM system spaces its subcarriers this closely. The finest in LTE and NR, for random access, is 1250 Hz.
_FINEST_SPACING_HZ = 100.0


def _check_unit(known_hz: Real, wanted_hz: Real) -> None:
    """Refuse frequencies in MHz or subcarrier numbers. Read as Hz they lie inside the band, all next to the carrier.

    A narrow uplink differs in its spacing. A single frequency is judged by its distance from the carrier.
    """
    wanted, known = np.unique(wanted_hz), np.unique(known_hz)
    if len(known) < 2 or (reach_hz := np.abs(wanted).max()) < 1e-3:
        return
    spacing_hz = np.median(np.diff(wanted)) if len(wanted) > 1 else reach_hz
    if spacing_hz < min(_FINEST_SPACING_HZ, np.median(np.diff(known)) / 100) and 20 * reach_hz < np.abs(known).max():
        raise InputError(
            f"The uplink's frequency_hz reaches only from {wanted[0]:.6g} to {wanted[-1]:.6g}, and the calibration's "
            f"from {known[0]:.9g} to {known[-1]:.9g} Hz, so it seems to be in MHz, kHz or subcarrier numbers. Give "
            "offsets from the carrier in Hz. If the uplink really is this close to the carrier, give 0 for each."
        )


def _merged(frequency_hz: Real, values: Complex) -> tuple[Real, Complex]:
    """Sort by frequency, and average the values of any frequency that occurs more than once."""
    order = np.argsort(frequency_hz)
    gaps_hz = np.diff(frequency_hz[order])
    first = np.flatnonzero(np.r_[True, gaps_hz > SAME_FREQUENCY * gaps_hz.max(initial=0)])
    means: Complex = np.add.reduceat(values[order], first)
    means /= np.diff(first, append=len(order))
    return frequency_hz[order][first], means


def on_frequencies(coefficient: Complex, known_hz: Real, wanted_hz: Real) -> Complex:
    """Interpolate `coefficient` [antenna, known] to [antenna, wanted]. The frequencies may be in any order.

    Each antenna's delay is removed, the slowly varying remainder is interpolated with Akima splines, which do not
    overshoot in a gap, and the delay is restored. The result is NaN outside the band in which an antenna has
    coefficients.
    """
    from scipy.interpolate import Akima1DInterpolator, make_interp_spline

    slack_hz = _ROUNDING * np.abs(known_hz).max() + 1e-9
    if wanted_hz.min() < known_hz.min() - slack_hz or wanted_hz.max() > known_hz.max() + slack_hz:
        raise InputError(
            f"The uplink reaches from {wanted_hz.min():.9g} to {wanted_hz.max():.9g} Hz, and the calibration only from "
            f"{known_hz.min():.9g} to {known_hz.max():.9g}. It is not extrapolated: leave out the outer subcarriers, "
            "or calibrate a wider band. Give both as offsets from the carrier, or both as absolute frequencies."
        )
    _check_unit(known_hz, wanted_hz)
    found = np.full((len(coefficient), len(wanted_hz)), np.nan, dtype=np.complex128)
    for own, result in zip(coefficient, found, strict=True):
        usable = np.isfinite(own) & (own != 0)
        if not usable.any():
            continue
        own_hz, values = _merged(known_hz[usable], own[usable].astype(np.complex128))
        inside = (wanted_hz >= own_hz[0] - slack_hz) & (wanted_hz <= own_hz[-1] + slack_hz)
        delay_s, at_hz = (
            strongest_delay_s(values / np.abs(values), own_hz),
            np.clip(wanted_hz[inside], *own_hz[[0, -1]]),
        )
        values = values * np.exp(2j * np.pi * own_hz * delay_s)
        # Akima splines of the real and imaginary parts depend on the common phase. It is removed, so that the
        # result is the same for offsets and for absolute frequencies.
        common = np.exp(1j * np.angle(values.sum()))
        slow = (values / common).view(np.float64).reshape(-1, 2)
        if len(own_hz) > 2:
            slow = Akima1DInterpolator(own_hz, slow, method="makima")(at_hz)
        elif len(own_hz) == 2:
            slow = make_interp_spline(own_hz, slow, k=1)(at_hz)
        result[inside] = (slow[:, 0] + 1j * slow[:, 1]) * common * np.exp(-2j * np.pi * at_hz * delay_s)
    return found
