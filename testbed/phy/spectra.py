"""Batched FFTs for the receiver, read straight from the captures' packed 16-bit IQ. The bins are left unsorted."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from testbed.core.arrays import Index
from testbed.core.capture import Capture, Packed
from testbed.kernels import fourier
from testbed.kernels.backend.compiler import Floats, lanes
from testbed.kernels.backend.simd import LANES
from testbed.kernels.backend.thread_pool import THREADS
from testbed_drivers.radio import Samples

# In the thread pool's unit of work (one link on one subcarrier): the FFT's cost per sample, and the least work for
# which scipy gets several threads.
_WORK_PER_SAMPLE, _WORK_FOR_THREADS = 2, 200_000


class FftWindows:
    """A batch of FFT windows of `size` samples. Each row of `table` is a radio, its channel, and the first sample."""

    def __init__(self, table: Index, size: int) -> None:
        if table.min() < 0:
            raise IndexError("the FFT begins before the capture")
        self.table = np.ascontiguousarray(table, dtype=np.int64)
        radios, rows = np.unique(table[:, 0], return_inverse=True)
        # `own_table` renumbers the radios that the batch uses. `needs` has each one's index and least capture shape.
        self.own_table = np.column_stack([rows, self.table[:, 1:]]).astype(np.int64)
        ends = np.add(table, (0, 1, size))
        self.needs = [ends[table[:, 0] == radio].max(axis=0).tolist() for radio in radios]


def _reversed_bits(count: int) -> Index:
    return np.arange(count).reshape((2,) * (count.bit_length() - 1)).T.ravel()


class Spectra:
    """An FFT of one size, whose output has bin k at index `place[k]`. Only one thread may use it at a time.

    Powers of two from 64 up use the SIMD kernel in `kernels.fourier`, and other sizes use scipy.
    """

    def __init__(self, size: int) -> None:
        self.place: Index = np.arange(size)
        self._tables: tuple[Samples, Floats, Floats] | None = None
        if size < 4 * LANES or size & (size - 1):
            return
        runs, lane = _reversed_bits(size // LANES), np.arange(LANES)
        self.place = (LANES * runs + _reversed_bits(LANES)[:, None]).ravel()
        upper = lane >= LANES // 2
        cycles = [upper * (lane % (LANES // 2) >> stage << stage) / LANES for stage in range(fourier.STAGES - 1)]
        phasors = np.exp(-2j * np.pi * np.vstack([*cycles, upper / 2, np.outer(runs, lane) / size]))
        twiddles = lanes(len(phasors), 2)
        twiddles[:, 0], twiddles[:, 1] = phasors.real, phasors.imag
        roots = np.exp(-2j * np.pi * np.arange(len(runs)) / len(runs)).astype(np.complex64)
        self._tables = roots, twiddles, lanes(THREADS, len(runs), 2)

    def transform(self, captures: Sequence[Capture], windows: FftWindows, into: Samples) -> None:
        """Write each window's spectrum to a row of `into` [row, place]."""
        places, scales, work = [], [], _WORK_PER_SAMPLE * into.size
        for radio, channels, samples in windows.needs:
            if isinstance(capture := captures[radio], Packed) and capture.words.strides[1] == 4:
                words = capture.words
                if words.shape[0] < channels or words.shape[1] < samples:
                    raise IndexError("the FFT reaches beyond the capture")
                places.append((words.ctypes.data, words.strides[0]))
                scales.append(capture.scale)
        if self._tables is not None and len(places) == len(windows.needs):
            sources = np.array(places), np.array(scales, dtype=np.float32), windows.own_table
            fourier.of_words(*sources, *self._tables, into, count=len(into), work=work)
            return
        for row, (radio, channel, first) in enumerate(windows.table.tolist()):
            into[row] = captures[radio][channel, first : first + into.shape[1]]
        if self._tables is None:
            into[:] = fft.fft(into, overwrite_x=True, workers=THREADS if work > _WORK_FOR_THREADS else 1)
        else:
            fourier.in_place(*self._tables, into, count=len(into), work=work)
