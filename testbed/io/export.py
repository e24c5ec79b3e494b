"""Exports a calibration as a MATLAB or CSV file, as t / r or as r / t."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.core.calibration import CONVENTION, Calibration, arrays_of, meta_of
from testbed.core.files import replacing
from testbed.io.table import write_rows

USE = {CONVENTION: "downlink = uplink * coefficient", "r/t": "downlink = uplink / coefficient"}
CONVENTIONS = tuple(USE)


def use(calibration: Calibration, kind: str, convention: str) -> str:
    """The equation that applies an export of this `kind` to an uplink channel."""
    whole = calibration.matrix is not None and (kind, convention) == ("mat", CONVENTION)
    return "downlink(:, :, k) = matrix(:, :, k) * uplink(:, :, k)" if whole else USE[convention]


def _arrays(calibration: Calibration, convention: str) -> tuple[Complex, Real]:
    """The coefficient f and its error, both [antenna, subcarrier]. To first order, std(1 / f) = std(f) / |f|^2."""
    coefficient, std = calibration.coefficient.astype(np.complex128), calibration.std.astype(np.float64)
    with np.errstate(invalid="ignore"):  # An antenna with no coefficient has NaN.
        return (coefficient, std) if convention == CONVENTION else (1 / coefficient, std / power(coefficient))


def _write_mat(calibration: Calibration, convention: str, path: Path) -> None:
    from scipy.io import savemat

    coefficient, std = _arrays(calibration, convention)
    meta = msgspec.structs.replace(meta_of(calibration), convention=convention, tracking=None)
    variables = {
        "coefficient": coefficient,
        "std": std,
        "frequency_hz": calibration.frequency_hz,
        "antenna": np.array(calibration.antenna, dtype=object)[:, None],
        "convention": convention,
        "use": use(calibration, "mat", convention),
        "reference_antenna": calibration.antenna[calibration.reference],
        "verdict": calibration.status,
        "meta": msgspec.json.encode(meta).decode(),
    }
    if convention == CONVENTION and calibration.user:
        variables = arrays_of(calibration) | variables | {"user": np.array(calibration.user, dtype=object)[:, None]}
    with replacing(path) as file:
        savemat(file, variables)


def _write_csv(calibration: Calibration, convention: str, path: Path) -> None:
    coefficient, std = _arrays(calibration, convention)
    columns = {
        "frequency_hz": np.broadcast_to(calibration.frequency_hz, std.shape),
        "real": coefficient.real,
        "imag": np.where(np.isnan(coefficient), np.nan, coefficient.imag),
        "gain_db": 10 * np.log10(power(coefficient)),
        "phase_deg": np.angle(coefficient, deg=True),
        "std": std,
    }
    last = [convention, calibration.antenna[calibration.reference], calibration.status]
    rows = (
        [name, *row, *last]
        for antenna, name in enumerate(calibration.antenna)
        for row in np.ma.masked_invalid([column[antenna] for column in columns.values()]).T.tolist()
    )
    headings = ["antenna", *columns, "convention", "reference_antenna", "verdict"]
    write_rows(path, chain([headings], rows), is_ascii="".join(calibration.antenna).isascii())


WRITERS: dict[str, Callable[[Calibration, str, Path], None]] = {"mat": _write_mat, "csv": _write_csv}
