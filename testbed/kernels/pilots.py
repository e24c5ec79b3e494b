"""The inner loops of channel estimation (`phy.channel_estimator`) and of interpolation across the band (`core.grid`).

`phy.delay_fit` gives the equations of the fit.
"""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import Floats, Ints, kernel, part
from testbed.kernels.backend.simd import (
    LANES,
    conj,
    gather,
    imag,
    join,
    load,
    load_complex,
    load_row,
    power,
    real,
    root,
    spread,
    store,
    store_row,
    sums_at_once,
    total,
)
from testbed.kernels.backend.thread_pool import Shared

# The columns of the comb table: four sizes, three offsets into the lists, and six offsets into the tables.
SHIFTS, STEPS, RANK, ORDER, SAMPLES, DFT, TARGETS, LEFT, ABSORBED, MIX, BASIS, RAMP, GAINS = range(13)
# Listeners are fitted this many at a time, so that a table is read once for all of them.
TOGETHER = 4
# A comb's noise estimate is shrunk towards the median over the combs, which counts as this many degrees of freedom.
BORROWED_SAMPLES = 16
# The floor on residual / energy. The residual is a difference of two energies, and single precision resolves no less.
LEAST_RESIDUAL = 2e-6


@part
def _products(tables: Floats, first: int, count: int, rows: Any, row: int) -> Any:
    """Return sum_n rows[r, n] tables[first + n], one SIMD vector for each of `sums_at_once` rows r from `row` on."""
    one = two = three = four = spread(0j)
    for n in range(np.uint32(count)):
        column = load(tables, (first + n,))
        one += column * rows[row, n]
        two += column * rows[row + 1, n]
        if sums_at_once() > 2:
            three += column * rows[row + 2, n]
            four += column * rows[row + 3, n]
    return one, two, three, four


@kernel
def _fit(
    comb: Ints, spectra: Any, bins: Any, unwind: Any, tables: Floats, space: Any, weights: Any, found: Any
) -> None:
    """Fit one comb for up to `TOGETHER` listeners.

    `weights` [shift, listener, order] gets each channel's coordinates in the delay window's basis. `found` [2,
    listener] gets the energy of the samples, and the part of it that the fit explains.
    """
    shifts, steps, rank = comb[SHIFTS], comb[STEPS], comb[RANK]
    rank_tiles, order_tiles = -(-rank // LANES), -(-comb[ORDER] // LANES)
    z, captured = space
    found[:], weights[:] = 0, 0
    for subcomb in range(shifts):
        first = comb[SAMPLES] + subcomb * -(-steps // LANES) * LANES
        for listener in range(len(spectra)):
            energy = spread(0.0)
            for step in range(0, steps, LANES):
                values = gather(spectra, (listener,), bins, (first + step,)) * load_row(unwind, (0, first + step), 1)
                store_row(z, (listener, step), values)
                energy += power(values)
            found[0, listener] += total(energy)
        for tile in range(rank_tiles):
            for row in range(0, TOGETHER, sums_at_once()):
                products = _products(tables, comb[LEFT] + (subcomb * rank_tiles + tile) * steps, steps, z, row)
                absorbed = load(tables, (comb[ABSORBED] + subcomb * rank_tiles + tile,))
                for n in range(sums_at_once()):
                    found[1, row + n] += total(power(products[n]) * absorbed)
                    store_row(captured, (row + n, tile * LANES), products[n])
        for tile in range(order_tiles):
            for row in range(0, TOGETHER, sums_at_once()):
                products = _products(tables, comb[MIX] + (subcomb * order_tiles + tile) * rank, rank, captured, row)
                for shift in range(shifts):
                    twiddle, of_shift = unwind[0, comb[DFT] + subcomb * shift % shifts], weights[shift]
                    for n in range(sums_at_once()):
                        at = (row + n, tile * LANES)
                        store_row(of_shift, at, products[n] * twiddle + load_row(of_shift, at, 1))


@part
def _median(values: Any, count: int) -> float:
    """Return the median of the first `count` values, which are sorted in place."""
    for n in range(1, count):
        while n and values[n] < values[n - 1]:
            values[n], values[n - 1], n = values[n - 1], values[n], n - 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@kernel
def _evaluate(
    comb: Ints, weights: Any, tables: Floats, levels: Any, rows: Ints, h: Any, noise_var: Floats, sums: Floats
) -> None:
    """Evaluate one port's channels on the grid, into `rows` [listener] of `h` and `noise_var`.

        noise_var = noise_gain noise power + bias_gain signal power

    `levels` [2, listener] holds those two powers. `sums` [listener, 2] gets |h|^2 and noise_var, summed over the tiles.
    """
    tiles, order = -(-h.shape[1] // LANES), comb[ORDER]
    for listener in range(TOGETHER):
        store(sums, (listener,), spread(0j))
    for tile in range(tiles):
        for row in range(0, len(rows), sums_at_once()):
            products = _products(tables, comb[BASIS] + tile * order, order, weights, row)
            ramp = load_complex(tables, (comb[RAMP] + 2 * tile,))
            of_noise, of_signal = load(tables, (comb[GAINS] + tile,)), load(tables, (comb[GAINS] + tiles + tile,))
            for n in range(sums_at_once()):
                listener = row + n
                if listener < len(rows):
                    channel = products[n] * ramp
                    variance = of_noise * levels[0, listener] + of_signal * levels[1, listener]
                    store_row(h, (rows[listener], tile * LANES), channel)
                    store_row(noise_var, (rows[listener], tile * LANES), variance)
                    store(sums, (listener,), load_complex(sums, (listener,)) + join(power(channel), variance))


@kernel
def _of_rx_window(
    spectra: Any,
    stride: int,
    combs: Ints,
    counts: Any,
    lists: Any,
    tables: Floats,
    space: Any,
    out: Any,
    residuals: Any,
) -> None:
    """Estimate the channels of one receive window, with their noise and quality.

    With r a comb's residual, d its degrees of freedom, B = `BORROWED_SAMPLES` and means over the grid:

        noise    = (r + B median over the combs of r / d) / (d + B)
        snr      = (mean |h|^2 - mean noise_var) / (stride noise)
        fit gain = stride noise / mean noise_var
    """
    bins, unwind, targets = lists
    h, noise_var, quality = out
    subcombs, weights, found, spare, levels, sums = space
    residuals[:] = 0
    for first in range(0, len(spectra), TOGETHER):
        some = spectra[first : first + TOGETHER]
        for n, comb in enumerate(combs):
            _fit(comb, some, bins, unwind, tables, subcombs, weights[n], found[n])
        for listener in range(len(some)):
            for n in range(len(combs)):
                energy = found[n, 0, listener]
                found[n, 1, listener] = residual = max(energy - found[n, 1, listener], LEAST_RESIDUAL * energy)
                spare[n] = residual / counts[n, 1]
                residuals[n] += residual
            typical = _median(spare, len(combs))
            for n in range(len(combs)):
                noise = (found[n, 1, listener] + BORROWED_SAMPLES * typical) / (counts[n, 1] + BORROWED_SAMPLES)
                levels[n, 0, listener] = noise
                levels[n, 1, listener] = max(found[n, 0, listener] / counts[n, 0] - noise, 0)
        for n, comb in enumerate(combs):
            for shift in range(comb[SHIFTS]):
                at = comb[TARGETS] + shift * len(spectra) + first
                rows = targets[at : at + len(some)]
                if rows[0] < 0:
                    continue
                _evaluate(comb, weights[n, shift], tables, levels[n], rows, h, noise_var, sums)
                for listener, row in enumerate(rows):
                    energy, variance = total(load(sums, (listener, 0))), total(load(sums, (listener, 1)))
                    in_band = levels[n, 0, listener] * stride
                    quality[0, row] = max(energy - variance, 0) / h.shape[1] / in_band if in_band else 0
                    quality[1, row] = in_band * h.shape[1] / variance if variance else 0


@Shared
def separate(
    spectra: Any,
    rx_windows: Ints,
    combs: Ints,
    counts: Any,
    lists: Any,
    tables: Floats,
    spaces: Any,
    out: Any,
    residuals: Any,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Estimate the channels of a range of receive windows.

    Args:
        spectra: [row, place], the FFT of each listener.
        rx_windows: [receive window, 5], its range of rows, its range of combs, and a comb's stride in subcarriers.
        counts: [comb, 2], the number of samples, and the residual's degrees of freedom.
        lists: Three arrays, with a section for each comb: each sample's place in the spectrum; as [1, sample], the
            factor that removes its pilot and delay, followed by the DFT's twiddles; and for each shift and listener,
            the row of the output, or -1.
        out: h and its variance [row, node], and the samples' SNR and the fit gain [2, row].
        residuals: [comb], filled with the residual energy, summed over the listeners.
    """
    z, captured, weights, found, spare, levels, sums = spaces
    space = (z[thread], captured[thread]), weights[thread], found[thread], spare[thread], levels[thread], sums[thread]
    for n in range(first, stop):
        rows, own = slice(rx_windows[n, 0], rx_windows[n, 1]), slice(rx_windows[n, 2], rx_windows[n, 3])
        _of_rx_window(
            spectra[rows], rx_windows[n, 4], combs[own], counts[own], lists, tables, space, out, residuals[own]
        )


@part
def _cubic(weights: Floats, run: int, ramp: Any, at: int, step: int) -> Any:
    """Return the complex weights of a run's four nodes. ramp[0, at] is the rotation from the first node to the run."""
    return (
        load(weights, (run, 0)) * load_row(ramp, (0, at), 1),
        load(weights, (run, 1)) * load_row(ramp, (0, at - step), 1),
        load(weights, (run, 2)) * load_row(ramp, (0, at - 2 * step), 1),
        load(weights, (run, 3)) * load_row(ramp, (0, at - 3 * step), 1),
    )


@Shared
def fill_in(
    f: Any,
    relative_std: Any,
    step: int,
    offset: int,
    weights: Floats,
    space: Any,
    coefficient: Any,
    std: Floats,
    thread: int,
    first: int,
    stop: int,
) -> None:
    """Interpolate f and its error from [antenna, node] to [antenna, subcarrier], for a range of antennas.

    Node n is subcarrier offset + step n, and a run is the `step` subcarriers between two nodes. Each antenna's mean
    phase slope is removed before the cubic interpolation, and restored after it. std is |f| times the linearly
    interpolated `relative_std`.

    `weights` [run, 8] are those of the run's four nodes for f, and then for its error. `space` [thread, 1, 10 step +
    32] is scratch.
    """
    nodes, reach, ramp = f.shape[1], 5 * step, space[thread]
    for antenna in range(first, stop):
        own, deviations, along = f[antenna], relative_std[antenna], spread(0j)
        for node in range(0, nodes - 1, LANES):
            along += load_row(f, (antenna, node + 1), 1) * conj(load_row(f, (antenna, node), 1))
        angle = np.arctan2(np.float64(total(imag(along))), np.float64(total(real(along)))) / step
        angle = angle if np.isfinite(angle) else 0.0
        phasor_step = complex(np.cos(angle), np.sin(angle))
        phasor = complex(np.cos(reach * angle), -np.sin(reach * angle))
        for n in range(ramp.shape[1]):
            ramp[0, n], phasor = phasor, phasor * phasor_step
        like, cubic = 0, _cubic(weights, 0, ramp, reach, step)
        for run in range(len(weights)):
            node = min(max(run - 2, 0), nodes - 4)
            # Runs end on the nodes, so the first begins before the band.
            begin = max(offset + (run - 1) * step, 0)
            # All runs away from the band's edges have the same weights.
            if not 2 < run <= nodes - 2:
                like, cubic = run, _cubic(weights, run, ramp, reach + begin - offset - node * step, step)
            value = (
                cubic[0] * own[node] + cubic[1] * own[node + 1] + (cubic[2] * own[node + 2] + cubic[3] * own[node + 3])
            )
            deviation = spread(0.0)
            for n in range(4):
                deviation += load(weights, (like, 4 + n)) * deviations[node + n]
            store_row(coefficient, (antenna, begin), value)
            store_row(std, (antenna, begin), deviation * root(power(value)))
