"""A bit-true model of the paper's solver: two QR decompositions by CORDIC rotations, (31), in two's complement.

One pass takes pairs (x, y), and rotates them all by the angle that brings the first onto the positive x axis:

    if x[0] < 0:  x, y = -x, -y
    for i in 0 ... rotations - 1:  d = 1 if y[0] < 0 else -1;  x, y = x - d (y >> i), y + d (x >> i)
    x, y = saturated((x, y) * scale >> (word_bits - 1));  y[0] = 0

where `scale` undoes the growth of about 1.647. Inside a pass the words have two more integer bits, so nothing overflows
there, and no more fractional ones.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Complex
from testbed.core.errors import InputError

Words = NDArray[np.int32]

# With the two bits of growth, and half a step for rounding, these still fit 32 bits.
_MOST_WORD_BITS = 28


@dataclass(frozen=True)
class Cordic:
    """A fixed-point CORDIC (shift-and-add rotation) solver. Shifts truncate, or round if `rounding` is set."""

    word_bits: int = 16
    fraction_bits: int = 12
    rotations: int = 11
    rounding: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.fraction_bits <= self.word_bits - 2 <= _MOST_WORD_BITS - 2:
            raise InputError(
                f"Words of {self.word_bits} bits with {self.fraction_bits} fractional are invalid. Use at most "
                f"{_MOST_WORD_BITS}, with one or more fractional, and two or more left for the sign and the number 1."
            )
        if not 1 <= self.rotations <= _MOST_WORD_BITS:
            raise InputError(f"There cannot be {self.rotations} micro-rotations. Use 1 to {_MOST_WORD_BITS}.")

    @property
    def scale(self) -> int:
        """The gain correction, the product of 1 / sqrt(1 + 4^-i), as a word with a sign and only fractional bits."""
        return round(2 ** (self.word_bits - 1) / math.prod(math.hypot(1, 2.0**-i) for i in range(self.rotations)))

    def words_of(self, values: Complex) -> Words:
        """Quantise to the nearest words, as [2, ...] for the real and imaginary parts."""
        return self._saturated(np.floor(np.stack([values.real, values.imag]) * 2**self.fraction_bits + 0.5))

    def rotated(self, pairs: Words) -> Words:
        """Run one CORDIC pass over `pairs` [2, pair, ...], whose first axis is x and y."""
        pairs = pairs * (pairs[0, 0] >> 31 | 1)
        for place in range(self.rotations):
            step = self._shifted(pairs, place) * (pairs[1, 0] >> 31 | 1)
            pairs[0] += step[1]
            pairs[1] -= step[0]
        pairs = self._saturated(self._shifted(pairs.astype(np.int64) * self.scale, self.word_bits - 1))
        pairs[1, 0] = 0
        return pairs

    def triangle(self, matrix: Words, columns: int) -> Words:
        """Q^H times [2, column, row, ...], for a Q that clears the first `columns` below the diagonal.

        In each column, a pass over each row makes its entry real. Then each row below the diagonal is rotated into
        the diagonal's row, in order, by a pass over both rows' real and imaginary parts.
        """
        matrix = matrix.copy()
        for column in range(columns):
            rest = matrix[:, column:, column:]
            rest[:] = self.rotated(rest)
            # [row, part and column, ...], so that this column's real part sets the angle.
            rows = np.moveaxis(rest, 2, 0).reshape(rest.shape[2], -1, *rest.shape[3:])
            for row in range(1, len(rows)):
                rows[[0, row]] = self.rotated(rows[[0, row]])
            rest[:] = np.moveaxis(rows.reshape(len(rows), *rest.shape[:2], *rest.shape[3:]), 0, 2)
        return matrix

    def null_words(self, rows: Words) -> Words:
        """c [2, unknown, draw] from E [2, unknown, equation, draw]: the last column of Q in R^H = Q L^H."""
        _, unknowns, equations, draws = rows.shape
        if equations < unknowns:
            raise InputError(f"{equations} equations are too few for {unknowns} unknowns. Add rows, if only of zeros.")
        # An identity beside R^H becomes Q^H.
        both = np.zeros((2, 2 * unknowns, unknowns, draws), dtype=np.int32)
        both[:, :unknowns] = self._conjugate(self.triangle(rows, unknowns)[:, :, :unknowns].swapaxes(1, 2))
        both[0, unknowns:] = np.eye(unknowns, dtype=np.int32)[..., None] << self.fraction_bits
        return self._conjugate(self.triangle(both, unknowns - 1)[:, unknowns:, -1])

    def null_vector(self, rows: Complex) -> Complex:
        """Return c [draw, unknown], of about unit norm, that makes E c small. E is [draw, equation, unknown]."""
        real, imaginary = self.null_words(self.words_of(rows.T))
        return (real + 1j * imaginary).T / 2**self.fraction_bits

    def _shifted(self, words: NDArray[np.signedinteger], places: int) -> NDArray[np.signedinteger]:
        return (words + (1 << places >> 1) if self.rounding else words) >> places

    def _saturated(self, values: NDArray[np.number]) -> Words:
        limit = 1 << self.word_bits - 1
        return np.minimum(np.maximum(values, -limit), limit - 1).astype(np.int32, order="C")

    def _conjugate(self, words: Words) -> Words:
        return self._saturated(np.stack([words[0], -words[1]]))
