"""A channel that the user gives as each link's paths, as from a ray tracer or a channel sounder.

H_ij(f) = sum_p gain_ijp exp(-j 2 pi f delay_ijp), with f the offset from the carrier
"""

import base64
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.fields import Section


def _text(values: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def response_of(
    gain: NDArray[Any], delay_s: NDArray[np.float64], frequency_hz: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """H [receiver, sender, frequency], from `gain` and `delay_s` [receiver, sender, path]."""
    response = np.zeros((*gain.shape[:2], len(frequency_hz)), dtype=np.complex128)
    for link in zip(*np.nonzero(gain.any(axis=2)), strict=True):
        used = np.flatnonzero(gain[link])
        # Whole cycles are dropped first, so that the much faster single precision is exact enough.
        angle = (2 * np.pi * (np.outer(delay_s[link][used], frequency_hz) % 1)).astype(np.float32)
        response[link] = gain[link][used] @ (np.cos(angle) - 1j * np.sin(angle))
    return response


class GivenPaths(Section):
    """Reciprocal paths between the first `antennas`. The arrays are base64 text, so that a bus message can hold them.

    `asymmetry_db` and `worst_asymmetry_db` say how far the two directions differed before one was mirrored: on average
    over the links, and on the worst link. They are None if no link was given both ways.
    """

    antennas: int
    gain: str
    delay_s: str
    asymmetry_db: float | None
    worst_asymmetry_db: float | None

    @classmethod
    def of(cls, gain: NDArray[np.complex128], delay_s: NDArray[np.float64], **asymmetries: float | None) -> Self:
        return cls(antennas=len(gain), gain=_text(gain, "<c16"), delay_s=_text(delay_s, "<f8"), **asymmetries)

    def arrays(self, antennas: int) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
        """The gains and the delays [antenna, antenna, path] of at most this many antennas."""
        gain, delay_s = (
            np.frombuffer(base64.b64decode(text), dtype).reshape(self.antennas, self.antennas, -1)[:antennas, :antennas]
            for text, dtype in ((self.gain, "<c16"), (self.delay_s, "<f8"))
        )
        return gain.astype(np.complex128), delay_s.astype(np.float64)
