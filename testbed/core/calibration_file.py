"""The stored form of a calibration: its `Meta`, its arrays, and the `.npz` file that holds them.

The bus carries the same parts. `calibration` converts between them and a `Calibration`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.core.errors import InputError
from testbed.core.files import check_version
from testbed.core.finding import Finding, Status, verdict
from testbed.core.npz import read_npz
from testbed.core.phase_model import Tracking
from testbed.core.validity import SETTINGS

# Version 2 adds users and the matrix. A calibration with neither is written as version 1, so older releases read it.
FORMAT_VERSION = 2
CONVENTION = "t/r"

# The table of a `PhaseHistory`. Only files have it, and it is optional.
HISTORY = "phase_history"

_ALWAYS = ("coefficient", "std", "frequency_hz")
_IN_FILES = frozenset((*_ALWAYS, "antenna", "meta", "user_coefficient", "matrix", HISTORY))
# The types of those settings of a radio that are compared before a calibration is used.
_ComparedSettings: Any = msgspec.defstruct(
    "Settings", [("channels", tuple[int, ...], ()), *((key, float | None, None) for key in SETTINGS)]
)


class Meta(msgspec.Struct, frozen=True, kw_only=True):
    """Everything in a calibration except its arrays. The field names are keys in files and on the bus."""

    format_version: int
    convention: str
    reference: int
    estimator: str
    verdict: Status
    findings: tuple[Finding, ...]
    rounds: int
    residual_db: float | None
    frequency_offset_hz: float
    time_s: float | None
    epoch_unix_s: float | None
    carrier_hz: float | None
    settings: tuple[dict[str, Any], ...]
    smooth: str = "none"
    tracking: Tracking | None = None
    held_out_db: float | None = None
    radio: tuple[str, ...] | None = None
    user: tuple[str, ...] = ()
    coupling_m: float = 0.0
    closed_s: float | None = None


class _Contents(Protocol):
    """A `Meta` or a `Calibration`."""

    @property
    def user(self) -> tuple[str, ...]: ...

    @property
    def coupling_m(self) -> float: ...


def array_names(meta: _Contents) -> tuple[str, ...]:
    """The names of the arrays that this calibration has, in their order on the bus."""
    return (*_ALWAYS, *["user_coefficient"] * bool(meta.user), *["matrix"] * bool(meta.coupling_m))


def check_parts(meta: Meta, antennas: int, arrays: Mapping[str, Any]) -> None:
    """Raise ValueError if the parts of a stored or received calibration contradict each other."""
    subcarriers = arrays["frequency_hz"].size
    wanted = {
        "coefficient": ("c", (antennas, subcarriers)),
        "std": ("f", (antennas, subcarriers)),
        "frequency_hz": ("f", (subcarriers,)),
        "user_coefficient": ("c", (len(meta.user), subcarriers)),
        "matrix": ("c", (antennas, antennas, subcarriers)),
    }
    if any((array.dtype.kind, array.shape) != wanted[name] for name, array in arrays.items()):
        raise ValueError("its arrays do not fit each other")
    if meta.convention != CONVENTION or not 0 <= meta.reference < antennas:
        raise ValueError("its convention or its reference antenna is unknown")
    if meta.verdict != verdict(meta.findings):
        raise ValueError("its verdict does not follow from its findings")
    if meta.radio is not None and len(meta.radio) != antennas:
        raise ValueError("its radios do not fit its antennas")
    if meta.tracking is not None and not meta.tracking.fits(antennas):
        raise ValueError("its tracking does not fit its antennas")
    try:
        msgspec.convert(meta.settings, tuple[_ComparedSettings, ...])
    except msgspec.ValidationError as error:
        raise ValueError(f"its settings are not those of radios ({error})") from error


def file_arrays(meta: Meta, antenna: tuple[str, ...], arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    return {**arrays, "antenna": antenna, "meta": msgspec.json.encode(meta).decode()}


def read_parts(path: Path, content: bytes | None = None) -> tuple[Meta, tuple[str, ...], dict[str, NDArray[Any]]]:
    """The `Meta`, the antennas' names and the arrays of a file, checked against each other."""
    stored = read_npz(path, _IN_FILES.intersection, content)

    def required(*names: str) -> dict[str, NDArray[Any]]:
        if missing := [name for name in names if name not in stored]:
            raise ValueError(f"it has no {', '.join(missing)}")
        return {name: stored[name] for name in names}

    try:
        text = str(required(*_ALWAYS, "antenna", "meta")["meta"])
        check_version(text, FORMAT_VERSION)
        meta = msgspec.json.decode(text, type=Meta)
        antenna, arrays = tuple(map(str, stored["antenna"].ravel())), required(*array_names(meta))
        check_parts(meta, len(antenna), arrays)
        if (history := stored.get(HISTORY)) is not None:
            radios = len(meta.tracking.phase_models) if meta.tracking else 0
            if (history.dtype.kind, history.shape[1:]) != ("f", (1 + radios,)) or not (
                np.diff(history[:, 0]) > 0
            ).all():
                raise ValueError("its phase history does not fit its radios")
            arrays[HISTORY] = history
    except (ValueError, msgspec.DecodeError) as error:
        raise InputError(f"{path} cannot be read as a calibration: {error}. Give a file that testbed wrote.") from error
    return meta, antenna, arrays
