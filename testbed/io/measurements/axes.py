"""Restores the axes of length one that a soundings file left out, where the lengths are unambiguous."""

from typing import Any

from numpy.typing import NDArray

from testbed.core.errors import InputError

_ROUND, _RX, _TX, _SUBCARRIER = _ALL = (0, 1, 2, 3)
_WORDS = ("round", "rx", "tx", "subcarrier")
_OF_H = (_ALL, (_ROUND, _RX, _TX), (_RX, _TX, _SUBCARRIER), (_RX, _TX))
_OF_NOISE = ((_ROUND,), (_RX,), (_SUBCARRIER,), (_RX, _TX), (_ROUND, _RX, _TX), (_RX, _TX, _SUBCARRIER))

Shape = tuple[int, ...]


def _placed(shape: Shape, axes: Shape) -> Shape:
    return tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in _ALL)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _axes_of_h(shape: Shape, subcarriers: int, from_matlab: bool) -> Shape:
    remedy = (
        "For one round, save reshape(h, [1 size(h)]); permute puts axes in order."
        if from_matlab
        else "For one round, save h[None], and for one subcarrier h[..., None]."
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


def with_all_axes(arrays: dict[str, NDArray[Any]], from_matlab: bool) -> dict[str, NDArray[Any]]:
    """Reshape `h` to [round, rx, tx, subcarrier], and `noise_var` so that it broadcasts to `h`."""
    h, noise = arrays["h"], arrays.get("noise_var")
    axes = _axes_of_h(h.shape, arrays["frequency_hz"].size, from_matlab)
    restored = {"h": h.reshape(full := _placed(h.shape, axes))}
    if noise is not None and noise.ndim < 4 and (from_matlab or axes != _ALL):
        restored["noise_var"] = noise.reshape(_noise_shape(noise.shape, full, axes, from_matlab))
    return arrays | restored
