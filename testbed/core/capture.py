"""A radio's samples as they cross the bus: 16-bit I and Q with one scale, half the bytes of complex64.

The scale is a power of two, so the samples of a converter of up to 16 bits lose nothing. Any others are rounded
at least 92 dB under their peak.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from testbed.core.arrays import Real
from testbed_drivers.radio import Samples

# A sample whose I or Q reaches this level counts as clipped.
FULL_SCALE = 0.99
_LARGEST = 2**15 - 1


def peaks_of(samples: Samples) -> Real:
    """[channel], the largest |I| or |Q|. It is not finite if any sample is not."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    return np.maximum(parts.max(axis=1), -parts.min(axis=1)).astype(np.float64)


@dataclass(frozen=True)
class Packed:
    """A capture as 16-bit integers. Each of `words` [channel, sample] holds an I and a Q.

    Indexing converts only the samples asked for to complex64.
    """

    words: NDArray[np.int32]
    scale: float
    peaks: tuple[float, ...]

    @classmethod
    def of(cls, samples: Samples) -> Self | None:
        """Pack `samples` [channel, sample]. None if any is not finite."""
        if not math.isfinite(peak := (peaks := peaks_of(samples)).max()):
            return None
        scale = 2.0 ** math.ceil(math.log2(max(peak, 1e-25) / _LARGEST))
        # At this offset, single precision has steps of `scale`. So the low 16 bits of the sum are the rounded sample.
        parts = np.ascontiguousarray(samples, dtype=np.complex64).view(np.float32) + np.float32(1.5 * 2**23 * scale)
        words = parts.view(np.int32).astype(np.int16).view(np.int32)
        return cls(words, scale, tuple((np.rint(peaks / scale) * scale).tolist()))

    def __getitem__(self, key: Any) -> Samples:
        parts = np.ascontiguousarray(self.words[key]).view(np.int16).astype(np.float32)
        parts *= np.float32(self.scale)
        return parts.view(np.complex64)


Capture = Samples | Packed


def spread_samples_of(captures: Sequence[Capture], count: int) -> Samples:
    """[antenna, count], samples at equal steps through each radio's capture."""
    stored = [one.words if isinstance(one, Packed) else one for one in captures]
    keys = [np.s_[:, : (step := one.shape[1] // count) * count : step] for one in stored]
    if len(packed := [one for one in captures if isinstance(one, Packed)]) < len(captures):
        return np.concatenate([one[key] for one, key in zip(captures, keys, strict=True)])
    # One conversion for all, as this runs in every round.
    words = np.concatenate([one[key] for one, key in zip(stored, keys, strict=True)])
    scales = np.array([[one.scale] for one in packed for _ in one.peaks], np.float32)
    return (words.view(np.int16) * scales).view(np.complex64)
