"""A calibration's gain, phase and error curves, shared by the report and the live page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.core.arrays import Index, Real, power
from testbed.core.calibration import Calibration, expected_error_deg

MOST_LINES = 8
FREQUENCY_LABEL = "offset from the carrier (MHz)"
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


def radio_phases_deg(calibration: Calibration, since: Calibration) -> dict[str, float]:
    """Return each radio's phase change from the calibration `since`, relative to the reference antenna's radio.

    A radio with no coefficient gets NaN.
    """
    radios = np.array(since.radio or since.antenna)
    rotation = np.nansum(calibration.coefficient * since.coefficient.conj(), axis=1)
    by_radio = {name: rotation[radios == name].sum() for name in dict.fromkeys(radios.tolist())}
    anchor = by_radio[radios[since.reference]].conjugate()
    return {name: float(np.angle(own * anchor, deg=True)) if own * anchor else np.nan for name, own in by_radio.items()}


def ticks(names: Sequence[str], most: int = 16) -> range:
    """Return the rows that get an axis label: evenly spaced, and at most `most`."""
    return range(0, len(names), -(-len(names) // most))


def short(name: str, most: int = 18) -> str:
    name = "".join(c if c.isprintable() else "?" for c in name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}..{name[1 - most // 2 :]}"
