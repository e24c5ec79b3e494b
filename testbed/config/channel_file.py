"""The lab's own channel for the simulator: each link's path gains and delays, from an `.npz` file or from arrays.

The air is reciprocal, but a ray tracer's two directions need not be. So their difference is measured, as

    asymmetry = sum |H_ij - H_ji|^2 / (sum (|H_ij|^2 + |H_ji|^2) / 2), over the band

and then the direction in which the earlier antenna receives is used for both.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.config.lab import Lab
from testbed.config.named_path import named_path
from testbed.core.arrays import Complex, Real, decibels, power
from testbed.core.errors import InputError, LabError
from testbed.core.npz import read_npz
from testbed.core.soundings import as_numbers
from testbed.core.wrong_kind import naming_wrong_kind
from testbed_drivers.sim.config import CHANNELS
from testbed_drivers.sim.given_paths import GivenPaths, response_of

_KEY = ("simulation", "channel")
# Our names for the two arrays, and Sionna's.
_NAMES = (("gain", "delay_s"), ("a", "tau"))
# So that they fit a bus message.
_MOST_PATHS_IN_ALL = 2**20
_LONGEST_DELAY_S = 1e-4
_COMPARED_FREQUENCIES = 32


def with_channel_file(lab: Lab, folder: Path) -> Lab:
    """Return the lab with the paths of the file that it names, so that a remote agent does not need the file."""
    if lab.simulation.given_paths is not None:
        raise LabError(("simulation", "given_paths"), "This is filled in from the file that channel names. Remove it.")
    if lab.simulation.channel in CHANNELS:
        return lab
    path = named_path(folder, lab.simulation.channel)
    try:
        with naming_wrong_kind(path, "channel"):
            arrays = read_npz(path, {name for pair in _NAMES for name in pair}.intersection)
            _names_in(arrays)
    except InputError as error:
        raise LabError(_KEY, str(error)) from error
    return with_channel(lab, arrays)


def with_channel(lab: Lab, arrays: Mapping[str, Any]) -> Lab:
    """Return the lab with the paths `gain` and `delay_s` [rx, tx, path]. Raises LabError if they do not fit it."""
    if lab.simulation.rice_factor_db is not None:
        raise LabError(("simulation", "rice_factor_db"), "The channel's own paths hold any line of sight. Remove it.")
    try:
        gain, delay_s = _checked(*_by_antenna(arrays), lab)
    except InputError as error:
        raise LabError(_KEY, str(error)) from error
    frequency_hz = np.linspace(-0.4, 0.4, _COMPARED_FREQUENCIES) * lab.sample_rate_hz
    h, has_paths = response_of(gain, delay_s, frequency_hz), gain.any(axis=2)
    both = np.triu(has_paths & has_paths.T)
    forward, backward = h[both], h.swapaxes(0, 1)[both]
    asymmetry = 2 * power(forward - backward).sum(axis=1) / ((power(forward) + power(backward)).sum(axis=1) + 1e-300)
    kept = (np.triu(has_paths) | ~has_paths.T)[:, :, None]
    paths = GivenPaths.of(
        np.where(kept, gain, gain.swapaxes(0, 1)),
        np.where(kept, delay_s, delay_s.swapaxes(0, 1)),
        asymmetry_db=decibels(asymmetry.mean()) if both.any() else None,
        worst_asymmetry_db=decibels(asymmetry.max()) if both.any() else None,
    )
    return lab.model_copy(update={"simulation": lab.simulation.model_copy(update={"given_paths": paths})})


def channel_notes(lab: Lab) -> list[str]:
    """What the user should know of how their channel is used."""
    paths, notes = lab.simulation.given_paths, []
    if paths is not None and paths.asymmetry_db is not None and paths.asymmetry_db > decibels(0):
        notes.append(
            f"simulation.channel: The two directions of its links differ by {paths.asymmetry_db:.1f} dB on average, "
            f"and by {paths.worst_asymmetry_db:.1f} dB at worst. One direction of each is used for both."
        )
    if paths is not None and paths.antennas < len(lab.with_users().antenna_names):
        notes.append("simulation.channel: It has only the array's antennas, so the users' links are multipath.")
    return notes


def _names_in(arrays: Mapping[str, Any]) -> tuple[str, str]:
    for gain, delay in _NAMES:
        if gain in arrays and delay in arrays:
            return gain, delay
    raise InputError("A channel needs the arrays gain and delay_s [rx, tx, path], or Sionna's a and tau. Give both.")


def _by_antenna(arrays: Mapping[str, Any]) -> tuple[Complex, Real]:
    """The gains and delays as [rx, tx, path]. Sionna's have an axis for the devices, and one for their antennas."""
    names = _names_in(arrays)
    gain, delay_s = as_numbers(names[0], arrays[names[0]], "iufc"), as_numbers(names[1], arrays[names[1]])
    shapes = f"{names[0]} has shape {gain.shape}, and {names[1]} {delay_s.shape}."
    if gain.ndim == 6 and gain.shape[5]:
        gain = gain[..., 0]
    if gain.ndim == 5 and delay_s.ndim == 3:
        delay_s = delay_s[:, None, :, None]
    try:
        if gain.ndim not in (3, 5) or delay_s.ndim not in (1, gain.ndim) or not gain.size:
            raise ValueError
        delay_s = np.broadcast_to(delay_s, gain.shape)
    except ValueError:
        raise InputError(f"{shapes} Give both as [rx, tx, path], or as Sionna's paths.cir returns them.") from None
    shape = gain.shape if gain.ndim == 3 else (gain.shape[0] * gain.shape[1], -1, gain.shape[4])
    return gain.reshape(shape).astype(np.complex128), delay_s.reshape(shape).astype(np.float64)


def _checked(gain: Complex, delay_s: Real, lab: Lab) -> tuple[Complex, Real]:
    """The paths that are in use, each link's strongest first."""
    array, everyone = lab.array_antennas, len(lab.with_users().antenna_names)
    if gain.shape[0] != gain.shape[1] or len(gain) not in (array, everyone):
        with_users = f", or {everyone} with its users" * (everyone > array)
        raise InputError(
            f"It has {gain.shape[0]} receiving and {gain.shape[1]} sending antennas, and the array has {array}"
            f"{with_users}. Give [rx, tx, path] for those, in the lab file's order and with the users last."
        )
    used = (gain != 0) & ~(delay_s < 0) & ~np.eye(len(gain), dtype=bool)[:, :, None]
    if not (np.isfinite(gain[used]).all() and np.isfinite(delay_s[used]).all()):
        raise InputError("It holds NaN or infinity. Mark an unused path with a gain of 0, or a delay of -1.")
    if not used[:array, :array].any():
        raise InputError("It has no path between two of the array's antennas. A delay under 0 marks an unused path.")
    if (longest_s := delay_s[used].max()) > _LONGEST_DELAY_S:
        raise InputError(f"Its longest delay is {longest_s:g}, and the limit is 100 us. Give the delays in seconds.")
    if (count := int(used.sum(axis=2).max())) * len(gain) ** 2 > _MOST_PATHS_IN_ALL:
        raise InputError(
            f"It has up to {count:,} paths on a link, and the limit for {len(gain)} antennas is "
            f"{_MOST_PATHS_IN_ALL // len(gain) ** 2:,}. Keep each link's strongest."
        )
    gain, delay_s = np.where(used, gain, 0), np.where(used, delay_s, 0)
    order = np.argsort(-np.abs(gain), axis=2, kind="stable")[:, :, :count]
    return np.take_along_axis(gain, order, 2) / np.abs(gain).max(), np.take_along_axis(delay_s, order, 2)
