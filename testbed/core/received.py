"""The output of the pilot receiver, which the checks and the calibrators read."""

import numpy as np
from msgspec import Struct

from testbed.core.arrays import Mask, Real, every
from testbed.core.capture import FULL_SCALE
from testbed.core.graph import Graph
from testbed.core.grid import Grid
from testbed.core.hardware_errors import HardwareErrors
from testbed.core.links import Links
from testbed.core.superposed_pilots import SuperposedPilots


class Received(Struct, frozen=True):
    """One round's channel estimates, and what their captures showed.

    Attributes:
        observed: The channel estimates on the nodes of `grid`. In a cycle of rounds, each link's newest.
        time_s: The mean time of the soundings. CFO correction refers every link to this time.
        offset_std_rad: [antenna], the standard deviation of the phase error left by the correction of a CFO, or by
            one that is not yet confirmed; None if there is neither.
        peak: [antenna], the largest I or Q, where full scale is 1.
        graph: The links that the scheme sounds.
        sounded: [link], those that have been sounded so far.
        snr, fit_gain: [direction, link], the two rows of `Channels.quality`.
        delay_s: [direction, link], the strongest path's delay; NaN if no pilot was detected.
        outside_window: [direction, link], true where the FFT window reaches outside the burst.
        powers: [3, antenna], as in `RxWindow`. It stays the same object until the next delay search.
        offsets_hz: [2, radio], each radio's CFO and its standard deviation, 0 if unknown; None unless confirmed.
        pending_hz: [radio], a CFO that the bursts show and a later round has yet to confirm; None if there is none.
        hardware_errors: None if the pilots show no phase noise, settling or compression.
    """

    observed: Links | SuperposedPilots
    grid: Grid
    time_s: float
    offset_std_rad: Real | None
    peak: Real
    graph: Graph
    sounded: Mask
    snr: Real
    fit_gain: Real
    delay_s: Real
    outside_window: Mask
    powers: Real
    offsets_hz: Real | None
    pending_hz: Real | None
    hardware_errors: HardwareErrors | None

    @property
    def links(self) -> Links:
        """`observed`, for callers whose schedule sounds each link by itself."""
        if not isinstance(self.observed, Links):
            raise TypeError("superposed pilots give no links")
        return self.observed

    @property
    def reaches_all(self) -> bool:
        """Whether the links that have been sounded so far connect the array."""
        return every(self.sounded) or not self.graph.components(self.sounded).any()

    @property
    def spilled(self) -> float:
        """The most of a pilot's power that phase noise spills onto other subcarriers."""
        return 0.0 if self.hardware_errors is None else self.hardware_errors.spilled

    @property
    def clipped(self) -> Mask:
        return self.peak >= FULL_SCALE

    def matrix(self, values: Real) -> Real:
        """Rearrange [direction, link] as [rx, tx], with NaN where nothing was sounded."""
        matrix = np.full((self.graph.antennas,) * 2, np.nan)
        ends = self.graph.first[self.sounded], self.graph.second[self.sounded]
        matrix[ends], matrix[ends[::-1]] = values[:, self.sounded]
        return matrix
