"""What mixers and converters do to IQ: an image, a DC offset, clipping and quantisation."""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation


class Mixers:
    """One direction's mixer of every antenna: y = x + image * conj(x) + offset."""

    def __init__(self, config: Simulation, antennas: int, rng: np.random.Generator) -> None:
        image, offset = np.exp(2j * np.pi * rng.random((2, antennas, 1)))
        rejection_db, offset_dbfs = config.image_rejection_db, config.dc_offset_dbfs
        self._image = image * (0 if rejection_db is None else 10 ** (-rejection_db / 20))
        self._offset = offset * (0 if offset_dbfs is None else 10 ** (offset_dbfs / 20))

    def apply(self, antennas: NDArray[np.intp], samples: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """[antenna, sample] in and out."""
        mixed = samples.conj()
        mixed *= self._image[antennas]
        mixed += samples
        mixed += self._offset[antennas]
        return mixed


def convert(samples: NDArray[np.complex128], bits: int | None) -> NDArray[np.complex128]:
    """Clip I and Q to full scale and round them to `bits`. None is an ideal converter."""
    if bits is None:
        return samples
    steps = 2 ** (bits - 1)
    parts = np.ascontiguousarray(samples).view(np.float64) * steps
    np.rint(parts, out=parts).clip(-steps, steps - 1, out=parts)
    parts *= 1 / steps
    return parts.view(np.complex128)
