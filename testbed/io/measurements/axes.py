"""Puts a soundings file's axes in order, and restores those of length one where the lengths are unambiguous."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from numpy.typing import NDArray

from testbed.core.errors import InputError, choices_hint

_ROUND, _RX, _TX, _SUBCARRIER = _ALL = (0, 1, 2, 3)
_WORDS = ("round", "rx", "tx", "subcarrier")
_OF_H = (_ALL, (_ROUND, _RX, _TX), (_RX, _TX, _SUBCARRIER), (_RX, _TX))
_OF_NOISE = ((_ROUND,), (_RX,), (_SUBCARRIER,), (_RX, _TX), (_ROUND, _RX, _TX), (_RX, _TX, _SUBCARRIER))
_ALSO = {"receiver": _RX, "transmitter": _TX, "frequency": _SUBCARRIER, "freq": _SUBCARRIER, "time": _ROUND}

Shape = tuple[int, ...]


def _placed(shape: Shape, axes: Shape) -> Shape:
    return tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in _ALL)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _likely_order(shape: Shape, subcarriers: int) -> str | None:
    """The one order of the axes that fits these lengths, if there is just one. rx is taken to come before tx."""
    fitting = set()
    for rx, tx in combinations(range(len(shape)) if len(shape) in (3, 4) else (), 2):
        others = [axis for axis in range(len(shape)) if axis not in (rx, tx)]
        choices: list[int | None] = [axis for axis in others if shape[axis] == subcarriers]
        for subcarrier in choices or [None] * (subcarriers == 1 and len(shape) == 3):
            if shape[rx] == shape[tx] > 1:
                words = {rx: "rx", tx: "tx", subcarrier: "subcarrier"}
                fitting.add(",".join(words.get(axis, "round") for axis in range(len(shape))))
    return fitting.pop() if len(fitting) == 1 else None


def _axes_of_h(shape: Shape, subcarriers: int, from_matlab: bool) -> Shape:
    remedy = (
        "For one round, save reshape(h, [1 size(h)]); permute puts axes in order."
        if from_matlab
        else "For one round, save h[None], and for one subcarrier h[..., None]."
    )
    if order := _likely_order(shape, subcarriers):
        remedy = (
            f"If its axes are {order}, say so with --axes {order}, or in Python axes='{order}'. If the transmitter's "
            "axis comes first, exchange rx and tx there: the lengths cannot show it, and it inverts the coefficients."
        )
    for axes in (axes for axes in _OF_H if len(axes) == len(shape)):
        _, rx, tx, own = _placed(shape, axes)
        if not (rx == tx > 1 and own == subcarriers):
            continue
        # N x N x N is ambiguous, except from MATLAB with one frequency: MATLAB drops a last axis of length one.
        if len(shape) == 3 and len(set(shape)) == 1 and not (from_matlab and subcarriers == 1):
            raise InputError(f"h has shape {shape}, so which axes are rx and tx cannot be told. {remedy}")
        return axes
    raise InputError(
        f"h has shape {shape}, and frequency_hz has {subcarriers} values. It must be [round, rx, tx, subcarrier], "
        f"with the same two or more antennas as rx and tx, and a frequency for each subcarrier. {remedy}"
    )


def _noise_shape(shape: Shape, full: Shape, axes_of_h: Shape, from_matlab: bool) -> Shape:
    readings = set()
    if (spare := len(axes_of_h) - len(shape)) >= 0:
        # Broadcasting aligns the first axes in MATLAB, and the last axes in numpy.
        broadcast = _placed(shape + (1,) * spare if from_matlab else (1,) * spare + shape, axes_of_h)
        if all(length in (1, whole) for length, whole in zip(broadcast, full, strict=True)):
            if len(shape) > 2:
                return broadcast
            readings.add(broadcast)
    for axes in _OF_NOISE:
        if _squeezed(reading := _placed(tuple(full[axis] for axis in axes), axes)) == _squeezed(shape):
            readings.add(reading)
    if len(readings) == 1:
        return readings.pop()
    meanings = sorted(", ".join(word for word, n in zip(_WORDS, one, strict=True) if n > 1) for one in readings)
    cause = f"could be [{'] or ['.join(meanings)}]" if readings else "fits none of the axes"
    raise InputError(
        f"noise_var has shape {shape}, which {cause} of h's {full}. Give one number, or repeat it to the size of h."
    )


def _parsed(axes: str | Sequence[str]) -> Shape:
    known = dict(zip(_WORDS, _ALL, strict=True)) | _ALSO
    words = [word.lower() for word in re.findall(r"[^\W_]+", axes if isinstance(axes, str) else str(axes))]
    for word in (word for word in words if word.removesuffix("s") not in known):
        raise InputError(f"There is no axis {word!r}. {choices_hint(word, _WORDS)}")
    order = tuple(known[word.removesuffix("s")] for word in words)
    if len(set(order)) < len(order) or not {_RX, _TX} <= set(order):
        raise InputError("The axes must have rx and tx, and each name once. Give them like round,rx,tx,subcarrier.")
    return order


def in_usual_order(arrays: dict[str, NDArray[Any]], axes: str | Sequence[str]) -> dict[str, NDArray[Any]]:
    """Transpose `h`, whose axes these are, to [round, rx, tx, subcarrier].

    A `noise_var` with as many axes is in the same order, and so is a `time_s` that has all but the subcarrier's.
    """
    order, h = _parsed(axes), arrays["h"]
    # MATLAB drops last axes of length one.
    if h.ndim > len(order) or h.ndim < 2:
        raise InputError(f"h has shape {h.shape}, and {len(order)} axes are named. Name each of its axes.")

    def moved(array: NDArray[Any], own: Shape) -> NDArray[Any]:
        array = array.reshape(array.shape + (1,) * (len(own) - array.ndim))
        return array.transpose([own.index(axis) for axis in sorted(own)]).reshape(_placed(array.shape, own))

    found = {"h": moved(h, order)}
    _, rx, tx, subcarriers = found["h"].shape
    if rx != tx or subcarriers != arrays["frequency_hz"].size:
        likely = _likely_order(h.shape, arrays["frequency_hz"].size)
        raise InputError(
            f"With those axes, h has {rx} receivers, {tx} transmitters and {subcarriers} subcarriers, and frequency_hz "
            f"has {arrays['frequency_hz'].size} values. {f'Try the axes {likely}.' if likely else 'Check their order.'}"
        )
    if (noise := arrays.get("noise_var")) is not None and noise.ndim == h.ndim:
        fits = all(length in (1, whole) for length, whole in zip(noise.shape, h.shape, strict=True))
        found["noise_var"] = moved(noise, order) if fits else noise
    elif noise is not None and noise.squeeze().ndim > 1:
        raise InputError(f"noise_var has shape {noise.shape}, so its axes are not known. Give it as many axes as h.")
    if (time_s := arrays.get("time_s")) is not None and time_s.squeeze().ndim > 1:
        of_time = tuple(axis for axis in order if axis != _SUBCARRIER)
        lengths = tuple(found["h"].shape[axis] for axis in of_time)
        if _squeezed(time_s.shape) != _squeezed(lengths):
            raise InputError(f"time_s has shape {time_s.shape}. With those axes it must be {lengths}, or [round].")
        found["time_s"] = moved(time_s.reshape(lengths), of_time)[..., 0]
    return arrays | found


def with_all_axes(arrays: dict[str, NDArray[Any]], from_matlab: bool) -> dict[str, NDArray[Any]]:
    """Reshape `h` to [round, rx, tx, subcarrier], and `noise_var` so that it broadcasts to `h`."""
    h, noise = arrays["h"], arrays.get("noise_var")
    axes = _axes_of_h(h.shape, arrays["frequency_hz"].size, from_matlab)
    restored = {"h": h.reshape(full := _placed(h.shape, axes))}
    if noise is not None and noise.ndim < 4 and (from_matlab or axes != _ALL):
        restored["noise_var"] = noise.reshape(_noise_shape(noise.shape, full, axes, from_matlab))
    return arrays | restored
