"""The SIMD FFT of `phy.spectra`, for N = 16 M samples with M a power of two.

Sample 16 a + l lies in lane l of vector a, which the code calls a run. An M-point FFT over the runs serves all the
lanes at once. After the twiddles exp(-j 2 pi l k / N), each run takes a 16-point FFT across its own lanes. The output
is left in bit-reversed order: bin k + M m is in run reversed(k), lane reversed(m).
"""

from typing import Any

from testbed.kernels.backend.compiler import Floats, kernel, part
from testbed.kernels.backend.simd import (
    LANES,
    imag,
    interleaved,
    join,
    load,
    load_complex,
    load_row,
    load_words,
    real,
    store,
    store_row,
    swapped,
)
from testbed.kernels.backend.thread_pool import Shared

# The radix-2 stages of the 16-point FFT. `twiddles` has a row for each stage but the last, then a row of the
# butterflies' signs, and then a row for each run.
STAGES = 4


@part
def _over_runs(runs: Floats, roots: Any) -> None:
    """Take the M-point FFT over the runs in place, two radix-2 stages per pass. `roots` [M] are exp(-j 2 pi n / M)."""
    quarter = len(runs) // 4
    while quarter:
        step = len(runs) // (4 * quarter)
        for block in range(0, len(runs), 4 * quarter):
            for n in range(quarter):
                at = block + n
                a, b = load_complex(runs, (at,)), load_complex(runs, (at + quarter,))
                c, d = load_complex(runs, (at + 2 * quarter,)), load_complex(runs, (at + 3 * quarter,))
                odd = join(imag(b - d), real(d - b))
                even, other, odd, last = a + c + (b + d), a + c - (b + d), a - c + odd, a - c - odd
                if n:
                    other, odd, last = other * roots[2 * n * step], odd * roots[n * step], last * roots[3 * n * step]
                store(runs, (at,), even)
                store(runs, (at + quarter,), other)
                store(runs, (at + 2 * quarter,), odd)
                store(runs, (at + 3 * quarter,), last)
        if quarter == 2:
            for at in range(0, len(runs), 2):
                a, b = load_complex(runs, (at,)), load_complex(runs, (at + 1,))
                store(runs, (at,), a + b)
                store(runs, (at + 1,), a - b)
        quarter //= 4


@kernel
def _transform(runs: Floats, roots: Any, twiddles: Floats, spectra: Any, row: int) -> None:
    _over_runs(runs, roots)
    sign = load(twiddles, (STAGES - 1,))
    first, second, third = load_complex(twiddles, (0,)), load_complex(twiddles, (1,)), load_complex(twiddles, (2,))
    for run in range(len(runs)):
        z = load_complex(runs, (run,)) * load_complex(twiddles, (STAGES + run,))
        z = interleaved((swapped(z) + z * sign) * first)
        z = interleaved((swapped(z) + z * sign) * second)
        z = interleaved((swapped(z) + z * sign) * third)
        store_row(spectra, (row, run * LANES), interleaved(swapped(z) + z * sign))


@Shared
def of_words(
    captures: Any,
    scales: Any,
    windows: Any,
    roots: Any,
    twiddles: Floats,
    space: Floats,
    spectra: Any,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Transform packed 16-bit IQ samples into a range of the rows of `spectra`.

    Args:
        captures: [radio, 2], the address of each radio's samples, and the bytes from one channel to the next.
        scales: [radio], the factor from integers to sample values.
        windows: [row, 3], a radio, one of its channels, and the first sample.
        space: [thread, M, part], scratch.
    """
    runs = space[thread]
    for row in range(first, stop):
        radio = windows[row, 0]
        address = captures[radio, 0] + captures[radio, 1] * windows[row, 1] + 4 * windows[row, 2]
        for run in range(len(runs)):
            store(runs, (run,), load_words(address + 4 * LANES * run) * scales[radio])
        _transform(runs, roots, twiddles, spectra, row)


@Shared
def in_place(roots: Any, twiddles: Floats, space: Floats, spectra: Any, thread: int, first: int, stop: int) -> None:
    """Replace a range of the rows of `spectra`, which hold complex samples, by their FFTs."""
    runs = space[thread]
    for row in range(first, stop):
        for run in range(len(runs)):
            store(runs, (run,), load_row(spectra, (row, run * LANES), 1))
        _transform(runs, roots, twiddles, spectra, row)
