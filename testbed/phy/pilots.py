"""Calibration pilots: low-PAPR sequences, multiplexed by comb and cyclic shift.

Comb c of C has every C-th subcarrier from the c-th on. On its m-th subcarrier, cyclic shift s of S sends
base(m) exp(j 2 pi s m / S).

A pilot is sent as Cao et al.'s two-symbol calibration reference signal (CARS). Subcarrier k of the second symbol is
rotated by exp(j 2 pi k L / N), with L that symbol's prefix and N the FFT size. The two symbols then form one periodic
signal, so an FFT window anywhere inside the burst sees a whole period.
"""

from functools import lru_cache

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.schedule import Numerology, Port, Turn
from testbed.phy.low_papr import SEQUENCE_GROUPS, low_papr_sequence
from testbed.phy.ofdm import modulate
from testbed_drivers.radio import PILOT_RMS, Samples


def pilot_grid(numerology: Numerology, turn: Turn, comb: int, shift: int = 0) -> Complex:
    """Return one port's pilot [subcarrier], scaled so that the waveform has unit power on any comb."""
    grid = np.zeros(numerology.subcarriers, dtype=np.complex128)
    count = len(grid[comb :: turn.combs])
    base = _base_sequence(count, (turn.sequence_group + comb) % SEQUENCE_GROUPS)
    grid[comb :: turn.combs] = base * np.exp(2j * np.pi * shift * np.arange(count) / turn.shifts)
    return grid * numerology.fft_size / np.sqrt(count)


@lru_cache(maxsize=256)
def _base_sequence(count: int, group: int) -> Complex:
    # NR defines lengths in steps of 6; other combs take the start of the next longer sequence.
    return low_papr_sequence(-(-count // 6) * 6, group)[:count]


def cars_burst(numerology: Numerology, turn: Turn, comb: int, shift: int) -> Complex:
    """Return the two-symbol burst [sample] that one port sends."""
    first = pilot_grid(numerology, turn, comb, shift)
    advance = numerology.prefix(turn.symbol + 1) / numerology.fft_size
    second = first * np.exp(2j * np.pi * numerology.bins * advance)
    return modulate(np.stack([first, second]), numerology, turn.symbol)


def sent_burst(numerology: Numerology, turn: Turn, port: Port) -> Samples:
    """Return a port's burst [sample] as it is handed to the radio, where full scale is 1."""
    burst = cars_burst(numerology, turn, port.comb, port.shift) * np.exp(1j * port.phase_rad)
    return (PILOT_RMS * burst).astype(np.complex64)
