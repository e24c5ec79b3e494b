"""Estimates the errors that phase noise, settling and compression leave in the coefficients.

Phase noise that is averaged over one FFT window is as good as a phase of the chain. But it also makes the two periods
of a burst differ, beyond the noise and any CFO. For two windows half a period apart, which is how `cfo` measures it,
a link's variance v in one window and that excess variance u are related by

    v = u / 4

if the phase noise is white. Half of v is the sender's and half the listener's.
"""

from collections.abc import Sequence

import numpy as np

from testbed.core.arrays import Complex, Real
from testbed.core.hardware_errors import HardwareErrors
from testbed.core.schedule import Schedule
from testbed.phy.cfo import CfoMeasurement
from testbed.phy.compression import Distortion, compression_of

# A loop of 20 to 100 kHz is not quite white over half a period, which hides a part of u.
_PER_EXCESS = 1 / 4 / 0.8
# A transient falls so fast that a burst's step in gain is several times what is left of it in the FFT window.
_PER_GAIN_STEP = 0.05
# A window of 33 us averages a 100 kHz loop's noise to a tenth. The rest spreads over the subcarriers.
_SPILLED_PER_VAR = 10.0
# The estimate is a mean over this many rounds. So many are measured in full once any shows an excess.
_ROUNDS = 8
# Few links decide an antenna's phase in most arrays, however many it hears.
_MOST_TURNS_HEARD = 4
# An error under this is not worth a round's time.
_NEGLIGIBLE_VAR = np.radians(0.03) ** 2


class BurstErrors:
    """`found` is None while the bursts show none of these errors."""

    def __init__(self, schedule: Schedule) -> None:
        self._radio, self._superposed = np.array(schedule.antenna_radio), schedule.simultaneous
        self._turn = np.zeros(len(self._radio), dtype=int)
        sent, heard = np.zeros((2, self._radio.max() + 1))
        for number, turn in enumerate(schedule.turns):
            self._turn[turn.senders] = number
            sent[np.unique(self._radio[turn.senders])] += 1
            heard[np.unique(self._radio[list(turn.listeners)])] += 1
        # In a cycle each round has its own phases, and nothing is averaged.
        self._sent = np.maximum(sent if schedule.cycle_rounds == 1 else 1, np.ones(len(sent)))
        self._heard = np.clip(heard, 1, _MOST_TURNS_HEARD)
        self._rounds, self._measurements, self._link_var = 0, 0, 0.0
        self._compression: tuple[Complex, Real] | None = None
        self.found: HardwareErrors | None = None

    @property
    def needs_more(self) -> bool:
        """Whether the next round should measure every burst, as too few have been to give the size of the errors."""
        return self._link_var > _NEGLIGIBLE_VAR and self._rounds < _ROUNDS

    def add_bursts(self, measurements: Sequence[CfoMeasurement], excess_var: float) -> None:
        """Take one round's measurements of every burst, and the variance that they show beyond noise and CFO."""
        if not measurements:
            return
        newest = _PER_EXCESS * excess_var + _PER_GAIN_STEP * np.median([one.settling_var for one in measurements])
        self._rounds, self._measurements = self._rounds + 1, self._measurements + len(measurements)
        self._link_var += (float(newest) - self._link_var) / min(self._rounds, _ROUNDS)
        self._update()

    def set_distortions(self, measured: Sequence[Distortion]) -> None:
        self._compression = compression_of(measured, len(self._radio), self._superposed)
        self._update()

    def _update(self) -> None:
        if self._link_var <= _NEGLIGIBLE_VAR and self._compression is None:
            self.found = None
            return
        # A few measurements may well be too small by chance.
        half, none = self._link_var / 2 * (1 + 4 / max(self._measurements, 1)), np.zeros(len(self._radio))
        compression, compression_var = self._compression or (none + 0j, none)
        self.found = HardwareErrors(
            self._radio,
            self._turn,
            half / self._sent + half / self._heard,
            (half * (1 - 1 / self._sent))[self._radio],
            compression,
            compression_var,
            _SPILLED_PER_VAR * self._link_var,
        )
