"""Channel estimation for a whole round: from the captures to each transmit port's channel on the subcarrier grid.

This is the compiled form of `delay_fit.Fit`, which gives the equations. All that depends only on the delay windows is
computed once, as tables for `kernels.pilots`.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from testbed.core.arrays import Complex, Index, Real, some
from testbed.core.capture import Capture
from testbed.core.grid import Grid
from testbed.kernels import pilots
from testbed.kernels.backend.compiler import Floats, Ints, lanes, tiles_of
from testbed.kernels.backend.simd import LANES
from testbed.kernels.backend.thread_pool import THREADS
from testbed.phy.delay_fit import filter_of, model_of
from testbed.phy.rx_window import RxWindow
from testbed.phy.spectra import FftWindows, Spectra

# Scales typical channel estimates to about 1, as `Links` expects.
GAIN = 32.0
# The cost of fitting one sample, in the thread pool's unit of work: one link on one subcarrier.
_WORK_PER_SAMPLE = 2
# The batch size. This many samples stay in the CPU cache between the FFT and the fit.
_SAMPLES_AT_ONCE = 2**15 * THREADS
# If the residual falls by this factor, the delay windows were chosen under interference, and are searched again.
_RESIDUAL_DROP = 8.0


class Channels(Struct, frozen=True):
    """One round's channel estimates, with a row for each pair of listener and transmit port.

    Attributes:
        h, noise_var: [row, grid node], the estimate times `GAIN`, and the error variance of that.
        quality: [2, row], the SNR of the samples in the occupied band, and the factor by which the fit raises it.
    """

    h: Complex
    noise_var: Floats
    quality: Real

    @classmethod
    def empty(cls, rows: int, grid: Grid, all_heard: bool) -> "Channels":
        shape = (rows, len(grid.nodes))
        make = np.empty if all_heard else np.zeros
        return cls(make(shape, dtype=np.complex64), make(shape, dtype=np.float32), make((2, rows)))


def _tiled(values: Real) -> Real:
    """Rearrange [..., row, column] for SIMD as [..., tile of columns, row, lane], zero-padded to whole tiles."""
    padded = np.zeros((*values.shape[:-1], tiles_of(values.shape[-1]) * LANES))
    padded[..., : values.shape[-1]] = values
    return padded.reshape(*padded.shape[:-1], -1, LANES).swapaxes(-2, -3)


class _TablePool:
    """Packs the kernel's tables end to end. Combs with the same delay window share one copy."""

    def __init__(self) -> None:
        self.parts: list[Real] = []
        self._starts: dict[Hashable, int] = {}
        self._size = 0

    def start(self, key: Hashable, table: Callable[[], Real]) -> int:
        if key not in self._starts:
            self.parts.append(table().reshape(-1, LANES))
            self._starts[key], self._size = self._size, self._size + len(self.parts[-1])
        return self._starts[key]


def _spaces(combs: int, shifts: int, steps: int, rank: int, order: int) -> tuple[NDArray[Any], ...]:
    """Allocate each thread's scratch memory, for up to these sizes. Padding keeps two threads off one cache line."""
    rows = [(pilots.TOGETHER, tiles_of(count) * LANES) for count in (steps, rank, order)]
    return (
        *(np.zeros((THREADS, *shape), dtype=np.complex64) for shape in rows[:2]),
        np.zeros((THREADS, combs, shifts, *rows[2]), dtype=np.complex64),
        np.zeros((THREADS, combs + 2, 2, pilots.TOGETHER)),
        np.zeros((THREADS, combs + LANES)),
        np.zeros((THREADS, combs + 2, 2, pilots.TOGETHER), dtype=np.float32),
        lanes(THREADS, pilots.TOGETHER, 2),
    )


def _batches(rx_windows: Sequence[RxWindow], size: int) -> Iterator[tuple[FftWindows, Ints]]:
    """Split the receive windows into batches. Yield each one's FFT windows and its table for `pilots.separate`."""
    windows, table, combs = list[tuple[int, int, int]](), [], 0
    for one in rx_windows:
        table.append((len(windows), len(windows) + len(one.channels), combs, combs + len(one.combs), one.turn.combs))
        windows += [(one.radio, channel, one.window_sample) for channel in one.channels.tolist()]
        combs += len(one.combs)
        if one is rx_windows[-1] or (len(windows) * size >= _SAMPLES_AT_ONCE and len(table) % THREADS == 0):
            yield FftWindows(np.array(windows), size), np.array(table, dtype=np.int32)
            windows, table = [], []


class ChannelEstimator:
    """Estimates all the channels of a round, for receive windows whose delay windows have been acquired.

    `rows` has an array [listener, port] for each receive window: the row of `Channels` that each estimate goes to.
    """

    def __init__(self, rx_windows: Sequence[RxWindow], rows: Sequence[Index], grid: Grid) -> None:
        self._rx_windows, self._grid = rx_windows, grid
        self._pool, self._bins, self._unwind, self._targets = (
            _TablePool(),
            list[Index](),
            list[Complex](),
            list[Index](),
        )
        self._samples = self._ports = 0
        self._spectra = Spectra(grid.numerology.fft_size)
        combs, counts = [], []
        for rx_window, to in zip(rx_windows, rows, strict=True):
            for index, comb in rx_window.combs.items():
                window = rx_window.windows[index]
                combs.append(self._add_comb(rx_window, index, to))
                counts.append((comb.valid.sum(), filter_of(comb, window.width, window.noise_ratio).spare_samples))
        self._combs, self._counts, self._residual = np.array(combs, np.int32), np.array(counts), np.zeros(len(combs))
        self._lists = (
            np.concatenate(self._bins).astype(np.int32),
            np.concatenate(self._unwind).astype(np.complex64)[None],
            np.concatenate(self._targets).astype(np.int32),
        )
        self._tables = lanes(sum(map(len, self._pool.parts)))
        np.concatenate(self._pool.parts, out=self._tables, casting="same_kind")
        del self._pool, self._bins, self._unwind, self._targets
        self._most_residual = np.concatenate([one.most_residual() * GAIN**2 for one in rx_windows])
        self._least_residual = np.concatenate([one.usual_residual * GAIN**2 / _RESIDUAL_DROP for one in rx_windows])
        sizes = [len(one.combs) for one in rx_windows]
        self._rx_window_of_comb = np.repeat(np.arange(len(rx_windows)), sizes)
        self._spaces = _spaces(max(sizes), *self._combs[:, : pilots.SAMPLES].max(axis=0).tolist())
        self._batches = list(_batches(rx_windows, grid.numerology.fft_size))
        most = max(len(windows.table) for windows, _ in self._batches)
        self._heard = np.empty((most, grid.numerology.fft_size), dtype=np.complex64)

    def _add_comb(self, rx_window: RxWindow, index: int, rows: Index) -> list[int]:
        """Return one comb's row of the kernel's comb table, and append the lists and tables that it points to."""
        comb, window, nodes = rx_window.combs[index], rx_window.windows[index], self._grid.nodes
        model, filter_ = model_of(comb, window.width), filter_of(comb, window.width, window.noise_ratio)
        (shifts, steps, rank), order = model.left.shape, model.basis.shape[1]
        bins = np.zeros((shifts, tiles_of(steps) * LANES), dtype=int)
        unwind = np.zeros(bins.shape, dtype=np.complex128)
        bins[:, :steps] = self._spectra.place[comb.numerology.bins[comb.rows]]
        unwind[:, :steps] = rx_window.unwinding(index) * comb.advance(window.centre) * GAIN
        dft = np.exp(-2j * np.pi * np.arange(shifts) / shifts) / shifts
        targets = np.full((shifts, len(rows)), -1)
        for place, port in enumerate(rx_window.turn.ports):
            if port.comb == index:
                targets[port.shift] = rows[:, place]
        ramp = np.exp(-2j * np.pi * comb.numerology.bins[nodes] * window.centre / comb.numerology.fft_size)

        start, of_model, of_filter = self._pool.start, (comb, window.width), (comb, window.width, window.noise_ratio)
        described = [
            *(shifts, steps, rank, order, self._samples, self._samples + bins.size, self._ports),
            start(("left", of_model), lambda: _tiled(model.left)),
            start(("absorbed", of_filter), lambda: _tiled((filter_.kept * (2 - filter_.kept))[:, None])),
            start(("mix", of_filter), lambda: _tiled(model.right * filter_.inverse[..., None])),
            start(("basis", window.width), lambda: _tiled(model.basis[nodes].T)),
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

    def separate(self, captures: Sequence[Capture], into: Channels) -> list[RxWindow]:
        """Estimate the channels into `into`. Return the receive windows whose delay windows need a new search."""
        out = (into.h, into.noise_var, into.quality)
        fixed = (self._combs, self._counts, self._lists, self._tables, self._spaces, out, self._residual)
        for windows, table in self._batches:
            heard = self._heard[: len(windows.table)]
            self._spectra.transform(captures, windows, heard)
            pilots.separate(heard, table, *fixed, count=len(table), work=_WORK_PER_SAMPLE * heard.size)
        moved = (self._residual > self._most_residual) | (self._residual < self._least_residual)
        return [self._rx_windows[n] for n in np.unique(self._rx_window_of_comb[moved])] if some(moved) else []
