"""Exports a calibration as a MATLAB or CSV file, as t / r or as r / t."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.core.calibration import CONVENTION, Calibration, arrays_of, meta_of
from testbed.core.files import replacing
from testbed.io.table import as_text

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
    last = [convention, as_text(calibration.antenna[calibration.reference]), calibration.status]
    # Excel needs a byte order mark to read non-ASCII text, but other readers take it as part of the first heading.
    encoding = "utf-8" if "".join(calibration.antenna).isascii() else "utf-8-sig"
    with replacing(path) as file, io.TextIOWrapper(file, encoding, newline="") as text:
        writer = csv.writer(text)
        writer.writerow(["antenna", *columns, "convention", "reference_antenna", "verdict"])
        for antenna, name in enumerate(map(as_text, calibration.antenna)):
            values = np.ma.masked_invalid([column[antenna] for column in columns.values()]).T.tolist()
            writer.writerows([name, *row, *last] for row in values)


WRITERS: dict[str, Callable[[Calibration, str, Path], None]] = {"mat": _write_mat, "csv": _write_csv}
