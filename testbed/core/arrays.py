"""Short names for array types, and small numerical functions. Each array's shape is given where it is used."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.float64]
Index = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]


def power(values: Complex) -> Real:
    """|values|^2."""
    return values.real**2 + values.imag**2


def divide(numerator: Any, denominator: Any) -> Any:
    """numerator / denominator, but 0 where the denominator is 0, which marks a value that was not measured."""
    if isinstance(denominator, np.ndarray) and every(denominator):
        return numerator / denominator
    return numerator / np.where(denominator == 0, np.inf, denominator)


def names_where(names: Sequence[str], mask: Mask) -> tuple[str, ...]:
    """The names at the indices where `mask` is true. The mask may cover only the first names."""
    return tuple(names[index] for index in np.flatnonzero(mask).tolist())


# Faster forms of any, all, max and min. A round calls them dozens of times on short arrays, where numpy's own methods
# take four times as long.


def some(values: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(values))


def every(values: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(values) == values.size)


def largest(values: NDArray[Any]) -> float:
    return values.item(values.argmax())


def smallest(values: NDArray[Any]) -> float:
    return values.item(values.argmin())


def median(values: Real) -> float:
    """The median of a vector with no NaN. `numpy.median` takes ten times as long on a short one."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def beyond_chance(chi_square: float, freedoms: int) -> bool:
    """Whether a chi-square statistic with k degrees of freedom is over k + 5 sqrt(2 k), five standard deviations."""
    return bool(chi_square > freedoms + 5 * np.sqrt(2 * freedoms))


def decibels(ratio: float | np.floating[Any]) -> float:
    """A power ratio in dB, with a floor of -160 dB."""
    return 10 * math.log10(max(ratio, 1e-16))


def mean_error_deg(phase_var: Any) -> Any:
    """The mean absolute value of a Gaussian phase error, sqrt(2 / pi) sigma, from its variance in rad^2."""
    return np.degrees(np.sqrt(2 / np.pi * phase_var))
