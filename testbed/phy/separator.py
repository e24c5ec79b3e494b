"""Every reception of a round at once: from the captures to each port's channel on the grid.

It does what `delay_fit.Fit` does, with all that depends only on the windows worked out beforehand.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from testbed.kernels import pilots
from testbed.kernels.lanes import LANES
from testbed.kernels.running import Floats, lanes, shared, tiles_of
from testbed.model.arrays import Complex, Index, Real
from testbed.model.capture import Capture
from testbed.phy.delay_fit import filter_of, model_of
from testbed.phy.grid import Grid
from testbed.phy.reception import Reception

# Brings ordinary signals to about 1, as `Links` wants them.
GAIN = 32.0
# A sample's FFT and fit take about as long as this many values of a link on a subcarrier.
_WORK_PER_SAMPLE = 2


@dataclass(frozen=True)
class Channels:
    """`h` and `noise_var` are [row, node], times `GAIN`. `quality` is [2, row].

    Its first row is the SNR of the samples, in the occupied band, and its second how many times the fit raises that.
    """

    h: Complex
    noise_var: Floats
    quality: Real

    @classmethod
    def empty(cls, rows: int, grid: Grid, all_heard: bool) -> "Channels":
        shape = (rows, len(grid.nodes))
        make = np.empty if all_heard else np.zeros
        return cls(make(shape, dtype=np.complex64), make(shape, dtype=np.float32), make((2, rows)))


def _tiled(values: Real, rows: int | None = None) -> Real:
    """[..., row, column] to [..., tile of columns, row, lane], padded with zeros to `rows` and to whole tiles."""
    padded = np.zeros((*values.shape[:-2], rows or values.shape[-2], tiles_of(values.shape[-1]) * LANES))
    padded[..., : values.shape[-2], : values.shape[-1]] = values
    return padded.reshape(*padded.shape[:-1], -1, LANES).swapaxes(-2, -3)


def _transform(windows: Complex) -> None:
    """In place, which scipy does when it can."""
    if not np.may_share_memory(spectra := fft.fft(windows, overwrite_x=True), windows):
        windows[:] = spectra


class _Pool:
    """Tables end to end. Combs with the same window share theirs."""

    def __init__(self) -> None:
        self.parts: list[Real] = []
        self._starts: dict[Hashable, int] = {}
        self._size = 0

    def start(self, key: Hashable, table: Callable[[], Real]) -> int:
        if key not in self._starts:
            self.parts.append(table().reshape(-1, LANES))
            self._starts[key], self._size = self._size, self._size + len(self.parts[-1])
        return self._starts[key]


class Separator:
    """`rows` has for each reception [listener, port], the row of `Channels` that it goes to."""

    def __init__(self, receptions: Sequence[Reception], rows: Sequence[Index], grid: Grid) -> None:
        self._receptions, self._grid = receptions, grid
        self._pool, self._bins, self._unwind, self._targets = _Pool(), list[Index](), list[Complex](), list[Index]()
        self._samples = self._ports = 0
        combs: list[list[int]] = []
        counts, table, self._spectra = [], [], 0
        for reception, to in zip(receptions, rows, strict=True):
            table.append(
                (self._spectra, len(reception.channels), len(combs), len(reception.combs), reception.turn.combs)
            )
            self._spectra += len(reception.channels)
            for index, comb in reception.combs.items():
                window = reception.windows[index]
                combs.append(self._described(reception, index, to))
                counts.append((comb.valid.sum(), filter_of(comb, window.width, window.noise_ratio).spare_samples))
        self._table, self._combs, self._counts = np.array(table, np.int32), np.array(combs, np.int32), np.array(counts)
        self._lists: Any = tuple(
            np.concatenate(parts).astype(kind)
            for parts, kind in ((self._bins, np.int32), (self._unwind, np.complex64), (self._targets, np.int32))
        )
        self._tables = lanes(sum(map(len, self._pool.parts)))
        np.concatenate(self._pool.parts, out=self._tables, casting="same_kind")
        del self._pool, self._bins, self._unwind, self._targets
        self._windows = np.empty((self._spectra, grid.numerology.fft_size), dtype=np.complex64)
        self._most_residual = np.concatenate([one.most_residual() * GAIN**2 for one in receptions])
        self._reception_of_comb = np.repeat(np.arange(len(table)), self._table[:, pilots.COMBS])
        self._largest = (
            *self._combs[:, : pilots.SAMPLES].max(axis=0).tolist(),
            int(self._table[:, pilots.COMBS].max()),
        )

    def _described(self, reception: Reception, index: int, rows: Index) -> list[int]:
        """A comb's row of the table. Its lists and tables are added to the others."""
        comb, window, nodes = reception.combs[index], reception.windows[index], self._grid.nodes
        model, filter_ = model_of(comb, window.width), filter_of(comb, window.width, window.noise_ratio)
        shifts, steps, rank = model.left.shape
        steps, order = -(-steps // 4) * 4, -(-model.basis.shape[1] // 2) * 2
        bins, unwind = np.zeros((shifts, steps), dtype=int), np.zeros((shifts, steps), dtype=np.complex128)
        bins[:, : comb.rows.shape[1]] = comb.numerology.bins[comb.rows] % comb.numerology.fft_size
        unwind[:, : comb.rows.shape[1]] = reception.unwinding(index) * comb.advance(window.centre) * GAIN
        dft = np.exp(-2j * np.pi * np.arange(shifts) / shifts) / shifts
        targets = np.full((len(rows), shifts), -1)
        for place, port in enumerate(reception.turn.ports):
            if port.comb == index:
                targets[:, port.shift] = rows[:, place]
        ramp = np.exp(-2j * np.pi * comb.numerology.bins[nodes] * window.centre / comb.numerology.fft_size)

        start, of_model, of_filter = self._pool.start, (comb, window.width), (comb, window.width, window.noise_ratio)
        described = [
            *(shifts, steps, rank, order, self._samples, self._ports),
            start(("left", of_model), lambda: _tiled(model.left, steps)),
            start(("absorbed", of_filter), lambda: _tiled((filter_.kept * (2 - filter_.kept))[:, None])),
            start(("mix", of_filter), lambda: _tiled(model.right * filter_.inverse[..., None])),
            start(("basis", window.width), lambda: _tiled(model.basis[nodes].T, order)),
            start(("ramp", window.centre), lambda: _tiled(np.stack([ramp.real, ramp.imag]))),
            start(
                ("gains", of_filter), lambda: _tiled(np.stack([filter_.noise_gain, filter_.bias_gain])[:, None, nodes])
            ),
        ]
        self._bins += [bins.ravel(), np.zeros(shifts, dtype=int)]
        self._unwind += [unwind.ravel(), dft]
        self._targets.append(targets.ravel())
        self._samples, self._ports = self._samples + bins.size + shifts, self._ports + targets.size
        return described

    def separate(self, captures: Sequence[Capture], into: Channels) -> list[Reception]:
        """Fills this round's rows. Returns the receptions whose windows no longer explain their samples."""
        residual = np.zeros(len(self._combs))
        shifts, steps, rank, order, combs = self._largest
        out = (into.h, into.noise_var, into.quality, residual)

        def run(first: int, stop: int) -> None:
            begin = row = int(self._table[first, pilots.FIRST_SPECTRUM])
            for reception in self._receptions[first:stop]:
                reception.copy_window(captures, self._windows[row : (row := row + len(reception.channels))])
            _transform(self._windows[begin:row])
            space = (
                np.empty((1, steps + LANES), dtype=np.complex64),
                lanes(tiles_of(rank), 2),
                np.empty((combs, shifts, tiles_of(order) * LANES), dtype=np.complex64),
                np.empty((3, combs)),
            )
            tables = (self._table, self._combs, self._counts, self._lists, self._tables)
            pilots.separate(self._windows, *tables, out, space, first, stop)

        shared(run, len(self._receptions), _WORK_PER_SAMPLE * self._windows.size)
        moved = residual > self._most_residual
        return [self._receptions[n] for n in np.unique(self._reception_of_comb[moved])] if moved.any() else []
