"""Compares two calibrations, antenna by antenna, against their error bars.

With both against one reference antenna and on the same frequencies, an antenna's difference is d = log(f_B / f_A). With
s = std / |f| for each, and the means over the band,

    ratio = sqrt(mean |d|^2 / mean(s_A^2 + s_B^2))

is about 1 if only their errors set them apart. A radio's phase drifts in milliseconds, and is new each time that it is
opened. So if the calibrations are known to be of different moments, one phase for each radio is taken out of d first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Mask, Real, divide, names_where, power
from testbed.core.band_figures import band_figures
from testbed.core.calibration import Calibration, settings_by_antenna
from testbed.core.delay import delays_ns
from testbed.core.errors import InputError
from testbed.core.finding import Finding, FindingKind, Severity
from testbed.core.interpolation import on_frequencies
from testbed.core.run_config import Limits

DIFFERENT = FindingKind(
    "calibrations-differ", ("warn", "fail"), "Check what changed in these chains: cables, gains or temperature."
)
NOT_COMPARED = FindingKind("not-compared", ("warn",), "See each calibration's own findings.")

_MOST_RATIO = 3.0
_SAME_TIME_S = 1e-4
# Single precision cannot tell coefficients apart that are closer than this.
_ROUNDING = 1e-6


class Difference(NamedTuple):
    """B against A, for one antenna. `rms_deg` is the RMS of |d|, and `expected_deg` that of the two errors."""

    antenna: str
    gain_db: float
    phase_deg: float
    delay_ns: float
    rms_deg: float
    expected_deg: float
    ratio: float


@dataclass(frozen=True)
class Comparison:
    """`radio_phase_deg` has the phase that was taken out for each radio, and is empty if none was."""

    reference: str
    differences: list[Difference]
    radio_phase_deg: dict[str, float]
    findings: list[Finding]


def compare(a: Calibration, b: Calibration) -> Comparison:
    names = [name for name in a.antenna if name in b.antenna]
    if len(names) < 2:
        raise InputError(
            f"The two do not have two antennas of the same name: one has {', '.join(a.antenna[:3])}, and the other "
            f"{', '.join(b.antenna[:3])}. Give calibrations of one array."
        )
    frequency_hz, (f_a, var_a), (f_b, var_b) = _on_common_band(a, b, names)
    both = np.asarray(np.isfinite(f_a * f_b).any(axis=1))
    if both.sum() < 2:
        raise InputError("Fewer than two antennas have a coefficient in both. Give calibrations that did not fail.")
    preferred = [names.index(one.antenna[one.reference]) for one in (a, b) if one.antenna[one.reference] in names]
    reference = next((index for index in preferred if both[index]), int(both.argmax()))
    with np.errstate(invalid="ignore"):  # An antenna with no coefficient has NaN.
        change = f_b / f_b[reference] / (f_a / f_a[reference])
    variance = var_a + var_b + var_a[reference] + var_b[reference]
    variance[reference] = 0

    radio_phase_deg: dict[str, float] = {}
    if _are_of_other_moments(a, b) and (known := next((one for one in (a, b) if one.radio), None)) is not None:
        radio = np.array(known.radio)[[known.antenna.index(name) for name in names]]
        for name in dict.fromkeys(radio[both].tolist()):
            own = both & (radio == name)
            phase_rad = 0.0 if own[reference] else _typical_phase_rad(change[own])
            change[own] *= np.exp(-1j * phase_rad)
            radio_phase_deg[name] = float(np.degrees(phase_rad))

    compared = np.isfinite(change)
    rms, expected = (
        np.sqrt(divide(np.where(compared, squared, 0).sum(axis=1), compared.sum(axis=1)))
        for squared in (power(np.log(np.where(compared, change, 1))), variance)
    )
    figures = band_figures(change, frequency_hz - frequency_hz.mean(), delays_ns(change, frequency_hz))
    ratio = rms / np.maximum(expected, _ROUNDING)
    table = np.vstack([figures, np.degrees([rms, expected]), ratio]).T.tolist()
    return Comparison(
        names[reference],
        [Difference(name, *row) for name, row, has in zip(names, table, both, strict=True) if has],
        radio_phase_deg,
        [*_differing(names, both, np.degrees(rms), ratio, a, b), *_not_compared(a, b, names_where(names, both))],
    )


def _on_common_band(
    a: Calibration, b: Calibration, names: list[str]
) -> tuple[Real, tuple[Complex, Real], tuple[Complex, Real]]:
    """A's frequencies inside B's band, and on them each one's f and s^2 [antenna, subcarrier]."""
    b_hz = b.frequency_hz + (b.carrier_hz - a.carrier_hz if a.carrier_hz and b.carrier_hz else 0)
    if not (inside := (a.frequency_hz >= b_hz.min() - 1e-3) & (a.frequency_hz <= b_hz.max() + 1e-3)).any():
        raise InputError("The two have no frequency in common. Give calibrations of the same band.")
    frequency_hz, parts = a.frequency_hz[inside], list[tuple[Complex, Real]]()
    for one in (a, b):
        rows = [one.antenna.index(name) for name in names]
        f = np.where(one.coefficient[rows] == 0, np.nan, one.coefficient[rows]).astype(np.complex128)
        parts.append((f, one.std[rows] ** 2 / power(f)))
    (f_a, var_a), (f_b, var_b) = parts
    if not np.array_equal(b_hz, frequency_hz):
        order = np.argsort(b_hz)
        f_b = on_frequencies(f_b, b_hz, np.clip(frequency_hz, b_hz.min(), b_hz.max()))
        var_b = np.array([np.interp(frequency_hz, b_hz[order], row[order]) for row in var_b])
    return frequency_hz, (f_a[:, inside], var_a[:, inside]), (f_b, var_b)


def _are_of_other_moments(a: Calibration, b: Calibration) -> bool:
    pairs = ((a.time_s, b.time_s), (a.epoch_unix_s, b.epoch_unix_s))
    return any(one is not None and other is not None and abs(one - other) > _SAME_TIME_S for one, other in pairs)


def _typical_phase_rad(change: Complex) -> float:
    """The phase of the radio's antenna that is closest to all its others, so that one which changed stands out."""
    pooled = np.nansum(change, axis=1)
    return float(np.angle(pooled[np.abs(np.angle(pooled[:, None] * pooled.conj())).sum(axis=1).argmin()]))


def _differing(
    names: list[str], both: Mask, rms_deg: Real, ratio: Real, a: Calibration, b: Calibration
) -> list[Finding]:
    limit_deg = Limits().phase_error_deg
    # Without error bars, only the limit is left to judge by.
    if not (apart := both & np.where(np.isnan(ratio), rms_deg > limit_deg, ratio > _MOST_RATIO)).any():
        return []
    evidence = f"These antennas differ by up to {rms_deg[apart].max():.2g} degrees, gain included"
    if np.isfinite(ratio[apart]).any():
        evidence += f", and by up to {np.nanmax(ratio[apart]):.0f} times their error bars"
    of_a, of_b = settings_by_antenna(a), settings_by_antenna(b)
    settings = [key for key in ("tx_gain_db", "rx_gain_db", "carrier_hz") if key in of_a and key in of_b]
    if other := [key for key in settings if set(of_a[key]) != set(of_b[key])]:
        evidence += f". The two were made at another {' and '.join(other)}"
    severity: Severity = "fail" if rms_deg[apart].max() > limit_deg else "warn"
    return [DIFFERENT(f"{evidence}.", names_where(names, apart), severity)]


def _not_compared(a: Calibration, b: Calibration, compared: tuple[str, ...]) -> list[Finding]:
    findings = [
        NOT_COMPARED(f"The {which} calibration failed its own checks, so its error bars may not hold.")
        for which, one in (("first", a), ("second", b))
        if one.status == "fail"
    ]
    if left := [name for name in dict.fromkeys(a.antenna + b.antenna) if name not in compared]:
        findings.append(NOT_COMPARED("These antennas have a coefficient in at most one of the two.", left))
    if a.matrix is not None or b.matrix is not None:
        findings.append(NOT_COMPARED("Only the diagonal of the matrix is compared.", remedy="Test it with verify."))
    return findings
