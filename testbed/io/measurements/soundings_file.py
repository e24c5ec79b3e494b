"""Soundings from `.npz`, MATLAB, CSV and Touchstone files, and from recordings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed.config.touchstone import read_touchstone
from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.npz import reading
from testbed.core.soundings import ARRAY_NAMES, Soundings
from testbed.core.wrong_kind import naming_wrong_kind
from testbed.io.measurements.axes import in_usual_order, with_all_axes
from testbed.io.measurements.file_kind import file_kind
from testbed.io.measurements.link_table import read_link_table
from testbed.io.measurements.variables import read_variables
from testbed.io.measurements.wanted import Variables, Wanted
from testbed.io.recording.layout import is_recording

WANTED = Wanted({"h": "[round, rx, tx, subcarrier]", "frequency_hz": "[subcarrier]"}, ARRAY_NAMES[2:])


def load_soundings(path: PathLike, *, axes: str | Sequence[str] | None = None) -> Soundings:
    """Read soundings from a file, or those of all the rounds of a recording's folder.

    The file is an `.npz` or a `.mat` whose variables are named like the arguments of `Soundings`, a CSV of links, or a
    network analyser's Touchstone file. If its `h` is in another order, `axes` names them, as in "subcarrier,rx,tx".
    """
    path = Path(path)
    if is_recording(path):
        from testbed.io.recording.data_set import Recording  # It needs the receiver, which is slow to import.

        _refuse_axes(axes, path)
        return Recording(path).soundings()
    with naming_wrong_kind(path, "soundings", "touchstone"), reading(path) as file:
        if (kind := file_kind(path, file)) in ("text", "touchstone"):
            _refuse_axes(axes, path)
            arrays = read_link_table(path, file) if kind == "text" else _of_touchstone(path)
        else:
            arrays = read_variables(path, file, kind, WANTED)
        try:
            arrays = arrays if axes is None else in_usual_order(arrays, axes)
            known: dict[str, Any] = with_all_axes(arrays, from_matlab=kind.startswith("mat"))
            # Unless `h` is in C order, every estimate would copy it.
            return Soundings(**known | {"h": np.ascontiguousarray(known["h"])})
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def _refuse_axes(axes: object, path: Path) -> None:
    if axes is not None:
        raise InputError(f"{path} says itself what each value is. Leave out the axes, which are for .npz and .mat.")


def _of_touchstone(path: Path) -> Variables:
    """One round, in which port j sends and port i hears S_ij. It names no carrier, so frequencies are absolute."""
    frequency_hz, scattering, text = read_touchstone(path)
    if (ports := scattering.shape[1]) < 2:
        raise InputError(f"{path} has one port, and so no link. Measure two or more ports, in both directions.")
    if re.search(r"(?im)^\s*\[matrix format\]\s*(?:upper|lower)", text):
        raise InputError(f"{path} holds one direction of each link. Export it with the matrix format Full.")
    names = np.array([str(port + 1) for port in range(ports)])
    return {"h": np.moveaxis(scattering, 0, 2)[None], "frequency_hz": frequency_hz, "antenna": names}
