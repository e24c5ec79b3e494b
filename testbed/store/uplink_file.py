"""Uplink channels from `.npz` and MATLAB files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.model.errors import InputError
from testbed.model.soundings import as_names, as_numbers, one_number
from testbed.model.validity import SETTINGS
from testbed.store.variables import read_variables

_REQUIRED = {"uplink": "[antenna, user, subcarrier]", "frequency_hz": "[subcarrier]"}


@dataclass(frozen=True)
class Uplink:
    """`channels` is [antenna, user, subcarrier]. All after `frequency_hz` is there only if the file gives it."""

    channels: NDArray[Any]
    frequency_hz: NDArray[Any]
    antenna: tuple[str, ...] | None
    user: tuple[str, ...] | None
    time_s: float | None
    unix_s: float | None
    settings: dict[str, NDArray[Any]]


def load_uplink(path: Path) -> Uplink:
    arrays = read_variables(path, _REQUIRED, {"uplink": 3})
    try:
        channels = as_numbers("uplink", arrays["uplink"], "iufc")
        if channels.ndim not in (2, 3):
            raise InputError(f"uplink has shape {channels.shape}. It must be {_REQUIRED['uplink']}.")
        time_s, unix_s = (one_number(name, arrays[name]) if name in arrays else None for name in ("time_s", "unix_s"))
        channels = channels if channels.ndim == 3 else channels[:, None]
        return Uplink(
            channels,
            np.ravel(arrays["frequency_hz"]),
            as_names("antenna", arrays["antenna"], len(channels)) if "antenna" in arrays else None,
            as_names("user", arrays["user"], channels.shape[1], "users") if "user" in arrays else None,
            time_s,
            unix_s,
            {key: arrays[key] for key in SETTINGS if key in arrays},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
