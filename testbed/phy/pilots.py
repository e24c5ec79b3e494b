"""Calibration pilots: low-PAPR sequences on combs and cyclic shifts, sent as two-symbol CARS.

Comb c has every C-th subcarrier from the c-th on. On its m-th, shift s of S sends
base(m) exp(j 2 pi s m / S).

CARS (Cao et al.) turns subcarrier k of the second symbol by exp(j 2 pi k L / N), with L that symbol's
prefix. The two symbols then form one periodic signal, and an FFT anywhere inside it decodes whole.
"""

from functools import lru_cache

import numpy as np

from testbed.core.arrays import Complex
from testbed.core.schedule import Numerology, Turn
from testbed.phy.low_papr import SEQUENCE_GROUPS, low_papr_sequence
from testbed.phy.ofdm import modulate


def pilot_grid(numerology: Numerology, turn: Turn, comb: int, shift: int = 0) -> Complex:
    """[subcarrier], scaled so that the waveform has unit power whatever the comb."""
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
    """What one port sends, as [sample]."""
    first = pilot_grid(numerology, turn, comb, shift)
    advance = numerology.prefix(turn.symbol + 1) / numerology.fft_size
    second = first * np.exp(2j * np.pi * numerology.bins * advance)
    return modulate(np.stack([first, second]), numerology, turn.symbol)
