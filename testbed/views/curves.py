"""A calibration's gain, phase and error curves, shared by the report and the live page."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Complex, Index, Real, power
from testbed.core.calibration import Calibration, expected_error_deg, has_coefficient

MOST_LINES = 8
FREQUENCY_LABEL = "offset from the carrier (MHz)"
RIPPLE_TITLE = "Phase ripple: delay and mean phase removed (degrees)"
# A fixed scale, so that a colour means the same in every run.
SNR_SCALE_DB = (-10, 50)
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Curves:
    """Gain and phase across the band, with their standard deviations, each as [antenna, subcarrier].

    `phase_deg` has the antenna's delay and mean phase removed, since they would hide the ripple. `error_deg` [antenna]
    is the expected phase error. `shown` lists the antennas to draw as lines: at most `MOST_LINES`, chosen by the
    largest `error_deg`.
    """

    megahertz: Real
    gain_db: Real
    phase_deg: Real
    sigma_db: Real
    sigma_deg: Real
    error_deg: Real
    shown: Index

    @classmethod
    def of(cls, calibration: Calibration) -> Self:
        order = np.argsort(calibration.frequency_hz)
        frequency_hz, f = calibration.frequency_hz[order], calibration.coefficient[:, order].astype(np.complex128)
        flat = f * np.exp(2e-9j * np.pi * np.outer(np.nan_to_num(calibration.delay_ns), frequency_hz))
        relative_std = calibration.std[:, order] / np.abs(f)
        error_deg = expected_error_deg(calibration)
        worst = np.argsort(-np.nan_to_num(error_deg), kind="stable")
        return cls(
            frequency_hz / 1e6,
            10 * np.log10(power(f)),
            np.angle(flat * np.nansum(flat, axis=1, keepdims=True).conj(), deg=True),
            # A circular complex error has half its variance in gain and half in phase.
            relative_std / np.sqrt(2) * _DB_PER_NEPER,
            np.degrees(relative_std / np.sqrt(2)),
            error_deg,
            np.sort(worst[np.isfinite(f[worst]).any(axis=1)][:MOST_LINES]),
        )


class Drift:
    """Each radio's change of phase since a run's first calibration, against the reference antenna's radio.

    If another antenna becomes the reference, its radio holds still from then on, and the other radios go on.
    """

    def __init__(self) -> None:
        # Each antenna's newest coefficient, as if the reference antenna had never changed.
        self._newest: Complex | None = None
        self._phase_rad: dict[str, float] = {}

    def add(self, calibration: Calibration) -> dict[str, float]:
        """Return the change by radio, from -180 to 180 degrees, or NaN for a radio that has no coefficient."""
        f, radios = calibration.coefficient.astype(np.complex128), np.array(calibration.radio or calibration.antenna)
        known, before = has_coefficient(calibration), f if self._newest is None else self._newest
        if len(shared := np.flatnonzero(known & np.isfinite(before).any(axis=1))):
            anchor = calibration.reference if calibration.reference in shared else shared[0]
            with np.errstate(all="ignore"):
                f = f * (before[anchor] / f[anchor])
        rotation, self._newest = np.nansum(f * before.conj(), axis=1), np.where(known[:, None], f, before)
        found = {}
        for radio in dict.fromkeys(radios.tolist()):
            own = radios == radio
            self._phase_rad[radio] = self._phase_rad.get(radio, 0.0) + float(np.angle(rotation[own].sum()))
            found[radio] = (np.degrees(self._phase_rad[radio]) + 180) % 360 - 180 if known[own].any() else np.nan
        return found


def broken_at_wraps(x: Real, phase_deg: Real) -> tuple[Real, Real]:
    """The points of one line, with NaN put in wherever the phase wraps, so that no line crosses the plot there."""
    at = 1 + np.flatnonzero(np.abs(np.diff(phase_deg)) > 180)
    return np.insert(x, at, x[at]), np.insert(phase_deg, at, np.nan)


def mean_expected_deg(calibration: Calibration) -> float | None:
    """The expected phase error, averaged over the antennas that have one, without the reference."""
    others = np.delete(expected_error_deg(calibration), calibration.reference)
    return float(np.nanmean(others)) if np.isfinite(others).any() else None
