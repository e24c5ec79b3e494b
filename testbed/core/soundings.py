"""Measured channels between the antennas of an array."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.npz import write_npz
from testbed.core.words import counted

ARRAY_NAMES: tuple[str, ...] = (
    "h",
    "frequency_hz",
    "time_s",
    "noise_var",
    "antenna",
    "radio",
    "position_m",
    "carrier_hz",
)
ARRAY_NAMES += ("noise_span", "error_floor_deg", "tracking_period_s")


def as_numbers(name: str, values: ArrayLike, kinds: str = "iuf") -> NDArray[Any]:
    """`values` as an array, if its numpy kind is one of `kinds`."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array. Fill what is missing with NaN.") from error
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} holds {array.dtype.name}. It must hold {wanted}.")
    return array


def as_shaped(name: str, values: ArrayLike, shape: tuple[int, ...], axes: str) -> NDArray[np.float64]:
    array = as_numbers(name, values).astype(np.float64)
    # MATLAB has no vectors or scalars, so axes of length one do not count.
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise InputError(f"{name} has shape {array.shape}. It must be {axes}, here {shape}.")
    return array.reshape(shape)


def all_finite(name: str, array: NDArray[np.float64]) -> NDArray[np.float64]:
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give a finite value for every entry.")
    return array


def one_number(name: str, value: ArrayLike) -> float:
    return float(all_finite(name, as_shaped(name, value, (), "one number")))


def as_names(name: str, values: ArrayLike | Sequence[str], count: int, things: str = "antennas") -> tuple[str, ...]:
    names = tuple(
        value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in np.ravel(values)
    )
    if len(names) != count:
        raise InputError(
            f"{name} has {counted(len(names), 'name')}, but the number of {things} is {count}. Give one for each."
        )
    return names


def _at_least(
    name: str, values: ArrayLike | None, least: float, shape: tuple[int, ...], axes: str
) -> NDArray[np.float64] | None:
    """`values` in this shape. One number stands for all."""
    if values is None:
        return None
    array = as_numbers(name, values)
    array = all_finite(name, as_shaped(name, np.full(shape, array.item()) if array.size == 1 else array, shape, axes))
    if array.min() < least:
        raise InputError(f"{name} holds {array.min():g}. It must be at least {least:g}.")
    return array


class Soundings:
    """Channel measurements between antennas, over one or more rounds.

    Args:
        h: [round, rx, tx, subcarrier], heard at `rx` when `tx` sent, at any scale. NaN or 0 where not
            measured. The diagonal is ignored. Both directions of a link belong to the same round.
        frequency_hz: [subcarrier] offsets from the carrier.
        time_s: [round, rx, tx] or [round]: when each was measured.
        noise_var: Noise variance of `h`; broadcasts to it. Estimated from the fit when absent.
        antenna, radio: [antenna] names. Antennas of one radio share an oscillator.
        position_m: [antenna, 3].
        carrier_hz: The carrier frequency.
        noise_span: [rx, tx] or one number: how many neighbouring subcarriers share one independent noise sample, if
            `h` has been filtered across the band. By default 1.
        error_floor_deg: [antenna], a mean phase error that no residual shows, to be added to the error bars.
        tracking_period_s: The time between rounds, if the radios' phases drift in it. `estimate` then follows each
            `radio` from round to round, as a run does, and describes the last round. It needs `time_s` and `noise_var`.
    """

    def __init__(
        self,
        h: ArrayLike,
        frequency_hz: ArrayLike,
        *,
        time_s: ArrayLike | None = None,
        noise_var: ArrayLike | None = None,
        antenna: ArrayLike | Sequence[str] | None = None,
        radio: ArrayLike | Sequence[str] | None = None,
        position_m: ArrayLike | None = None,
        carrier_hz: ArrayLike | None = None,
        noise_span: ArrayLike | None = None,
        error_floor_deg: ArrayLike | None = None,
        tracking_period_s: ArrayLike | None = None,
    ) -> None:
        channels = as_numbers("h", h, "iufc")
        shape = channels.shape
        if len(shape) != 4 or shape[1] != shape[2] or shape[1] < 2 or 0 in shape:
            raise InputError(
                f"h has shape {shape}. It must be [round, rx, tx, subcarrier], with the same two or more "
                "antennas as rx and tx. For a single round, pass h[None]."
            )
        rounds, antennas, _, subcarriers = shape
        self.h = channels if channels.dtype.kind == "c" else channels.astype(np.complex128)
        self.frequency_hz = all_finite(
            "frequency_hz", as_shaped("frequency_hz", frequency_hz, (subcarriers,), "[subcarrier]")
        )
        self.antenna = as_names("antenna", range(antennas) if antenna is None else antenna, antennas)
        if len(set(self.antenna)) < antennas:
            raise InputError("antenna holds a name twice. Give each antenna its own.")
        self.radio = None if radio is None else as_names("radio", radio, antennas)
        self.position_m = (
            None if position_m is None else as_shaped("position_m", position_m, (antennas, 3), "[antenna, 3]")
        )
        self.carrier_hz = None if carrier_hz is None else one_number("carrier_hz", carrier_hz)
        self.noise_var = None if noise_var is None else self._checked_noise(noise_var)
        self.time_s = None
        if time_s is not None:
            per_round = as_numbers("time_s", time_s).size == rounds
            self.time_s = as_shaped("time_s", time_s, shape[: 1 if per_round else 3], "[round] or [round, rx, tx]")
            when = self.time_s.reshape(rounds, -1, 1 if per_round else antennas)
            all_finite("time_s", np.broadcast_to(when, shape[:3])[self._measured().any(axis=3)])
        self.noise_span = _at_least("noise_span", noise_span, 1, (antennas, antennas), "one number or [rx, tx]")
        self.error_floor_deg = _at_least("error_floor_deg", error_floor_deg, 0, (antennas,), "one number or [antenna]")
        period_s = _at_least("tracking_period_s", tracking_period_s, 0, (), "one number")
        self.tracking_period_s = None if period_s is None else float(period_s)
        if period_s is not None and any(one is None for one in (radio, time_s, noise_var)):
            raise InputError("tracking_period_s needs radio, time_s and noise_var. Give those too, or leave it out.")

    def _measured(self) -> NDArray[np.bool_]:
        return np.isfinite(self.h) & (self.h != 0) & ~np.eye(len(self.antenna), dtype=bool)[:, :, None]

    def _checked_noise(self, noise_var: ArrayLike) -> NDArray[np.float64]:
        noise = as_numbers("noise_var", noise_var).astype(np.float64, copy=False)
        try:
            everywhere = np.broadcast_to(noise, self.h.shape)
        except ValueError as error:
            raise InputError(
                f"noise_var has shape {noise.shape}, which does not broadcast to h's {self.h.shape}. "
                "Give one number, or add axes of length one."
            ) from error
        usable = (noise >= 0) & np.isfinite(noise)
        if not (usable.all() or np.broadcast_to(usable, everywhere.shape)[self._measured()].all()):
            raise InputError("noise_var is negative or not finite. Give a variance, not decibels.")
        return noise

    def save(self, path: PathLike) -> None:
        """Write a soundings `.npz`, replacing any file at `path`."""
        arrays = {name: getattr(self, name) for name in ARRAY_NAMES}
        write_npz(Path(path), {name: value for name, value in arrays.items() if value is not None})

    def __repr__(self) -> str:
        rounds, antennas, _, subcarriers = self.h.shape
        return f"<Soundings: {counted(rounds, 'round')}, {antennas} antennas, {counted(subcarriers, 'subcarrier')}>"
