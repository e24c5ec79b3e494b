"""The links as `testbed check` measured them, which the planner prefers to any model."""

from typing import Annotated

import msgspec

_Decibels = Annotated[float, msgspec.Meta(ge=-200, le=200)]


class MeasuredLinks(msgspec.Struct, frozen=True, kw_only=True):
    """Matrices are [rx][tx] in the order of `antenna`, and None where nothing was measured.

    Attributes:
        snr_db: The SNR of the received samples, in the occupied band.
        fit_gain_db: The SNR gained by fitting the link's response across the band.
        fading: The variance of a link's power across the band over its squared mean: 0 if flat, 1 if Rayleigh.
    """

    antenna: tuple[str, ...]
    snr_db: list[list[_Decibels | None]]
    fit_gain_db: list[list[_Decibels | None]]
    fading: Annotated[float, msgspec.Meta(ge=0, le=1)]
