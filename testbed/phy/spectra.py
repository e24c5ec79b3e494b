"""The FFTs of a steady round, straight from the words that crossed the bus, with their bins in any order."""

import numpy as np
from scipy import fft

from testbed.kernels import fourier
from testbed.kernels.lanes import LANES
from testbed.kernels.running import Floats, Ints, lanes
from testbed.model.arrays import Index
from testbed.model.capture import Capture, Packed
from testbed_drivers.radio import Samples


def _reversed_bits(count: int) -> Index:
    return np.arange(count).reshape((2,) * (count.bit_length() - 1)).T.ravel()


class Spectra:
    """`place` [bin] is where each bin ends up. scipy takes the sizes that are not a power of two.

    One thread uses it at a time.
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
        turns = lanes(len(phasors), 2)
        turns[:, 0], turns[:, 1] = phasors.real, phasors.imag
        roots = np.exp(-2j * np.pi * np.arange(len(runs)) / len(runs)).astype(np.complex64)
        self._tables = roots, turns, lanes(len(runs), 2)

    def transform(self, capture: Capture, channels: Ints, first: int, into: Samples) -> None:
        """Fills `into` [channel, place] from the samples of `channels` that begin at `first`."""
        if self._tables is None:
            into[:] = fft.fft(capture[channels, first : first + into.shape[1]])
        elif isinstance(capture, Packed):
            if not 0 <= first <= capture.words.shape[1] - into.shape[1]:
                raise IndexError("the FFT reaches beyond the capture")
            # Always one kind of array, so that no other has to be compiled for in the middle of a run.
            words = (capture.words if capture.words.flags.aligned else capture.words.copy()).view()
            words.flags.writeable = False
            fourier.of_words(words, channels, first, capture.scale, *self._tables, into)
        else:
            into[:] = capture[channels, first : first + into.shape[1]]
            fourier.in_place(*self._tables, into)
