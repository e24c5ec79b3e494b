"""Uplink channels from `.npz` and MATLAB files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from testbed.core.errors import InputError
from testbed.core.npz import reading
from testbed.core.soundings import all_finite, as_names, as_numbers, as_shaped, one_number
from testbed.core.validity import SETTINGS
from testbed.core.wrong_kind import naming_wrong_kind
from testbed.io.measurements.file_kind import file_kind
from testbed.io.measurements.variables import read_variables
from testbed.io.measurements.wanted import Wanted

_REQUIRED = {"uplink": "[antenna, user, subcarrier]", "frequency_hz": "[subcarrier]"}
_WANTED = Wanted(_REQUIRED, ("antenna", "user", "time_s", "unix_s", *SETTINGS))


@dataclass(frozen=True)
class Uplink:
    """An uplink file's contents. `channels` is [antenna, user, subcarrier]; what the file omits is None or empty."""

    channels: NDArray[Any]
    frequency_hz: NDArray[Any]
    antenna: tuple[str, ...] | None
    user: tuple[str, ...] | None
    time_s: float | None
    unix_s: float | None
    settings: dict[str, NDArray[Any]]


def load_uplink(path: Path) -> Uplink:
    with naming_wrong_kind(path, "uplink"), reading(path) as file:
        arrays = read_variables(path, file, file_kind(path, file), _WANTED)
    try:
        channels = as_numbers("uplink", arrays["uplink"], "iufc")
        if channels.ndim not in (2, 3):
            raise InputError(f"uplink has shape {channels.shape}. It must be {_REQUIRED['uplink']}.")
        time_s, unix_s = (one_number(name, arrays[name]) if name in arrays else None for name in ("time_s", "unix_s"))
        subcarriers = arrays["frequency_hz"].size
        if channels.ndim == 2:
            channels = channels[:, :, None] if subcarriers == 1 else channels[:, None]
        if channels.shape[2] != subcarriers:
            raise InputError(
                f"uplink has shape {arrays['uplink'].shape}, and frequency_hz has {subcarriers} values. "
                f"It must be {_REQUIRED['uplink']}."
            )
        return Uplink(
            channels,
            all_finite(
                "frequency_hz", as_shaped("frequency_hz", arrays["frequency_hz"], (subcarriers,), "[subcarrier]")
            ),
            as_names("antenna", arrays["antenna"], len(channels)) if "antenna" in arrays else None,
            as_names("user", arrays["user"], channels.shape[1], "users") if "user" in arrays else None,
            time_s,
            unix_s,
            {key: arrays[key] for key in SETTINGS if key in arrays},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
