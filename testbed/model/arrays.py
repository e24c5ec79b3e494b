"""Short names for array types. Shapes are in the docstrings."""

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
    """numerator / denominator, and 0 where the denominator is 0, as it is for what was not measured."""
    if isinstance(denominator, np.ndarray) and np.count_nonzero(denominator) == denominator.size:
        return numerator / denominator
    return numerator / np.where(denominator == 0, np.inf, denominator)


def beyond_chance(chi_square: float, freedoms: int) -> bool:
    return bool(chi_square > freedoms + 5 * np.sqrt(2 * freedoms))


def decibels(ratio: float | np.floating[Any]) -> float:
    """A power ratio in dB, no lower than double precision can tell apart from zero."""
    return float(10 * np.log10(np.maximum(ratio, 1e-16)))
