"""The inner loops of `phy.channel_estimator` and `phy.grid`, which give the equations."""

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

# A row of the table of combs. The first four are its sizes; then where its lists begin; then where its tables do.
SHIFTS, STEPS, RANK, ORDER, SAMPLES, DFT, TARGETS, LEFT, ABSORBED, MIX, BASIS, RAMP, GAINS = range(13)
# Listeners are fitted this many at a time, so that a table is read once for all of them.
TOGETHER = 4
# A comb with few spare samples borrows this many from the other combs' view of the noise.
BORROWED_SAMPLES = 16
# The residual is a difference of two energies, which single precision gives no closer than this.
LEAST_RESIDUAL = 2e-6


@part
def _products(tables: Floats, first: int, count: int, rows: Any, row: int) -> Any:
    """For `sums_at_once` rows from `row` on, the sum over n of rows[:, n] times the lanes of tables[first + n]."""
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
    """Fills `weights` [shift, listener, order], and `found` [2, listener] with the samples' energy and the fit's."""
    shifts, steps, rank = comb[SHIFTS], comb[STEPS], comb[RANK]
    rank_tiles, order_tiles = -(-rank // LANES), -(-comb[ORDER] // LANES)
    z, captured = space
    found[:], weights[:] = 0, 0
    for strand in range(shifts):
        first = comb[SAMPLES] + strand * -(-steps // LANES) * LANES
        for listener in range(len(spectra)):
            energy = spread(0.0)
            for step in range(0, steps, LANES):
                values = gather(spectra, (listener,), bins, (first + step,)) * load_row(unwind, (0, first + step), 1)
                store_row(z, (listener, step), values)
                energy += power(values)
            found[0, listener] += total(energy)
        for tile in range(rank_tiles):
            for row in range(0, TOGETHER, sums_at_once()):
                products = _products(tables, comb[LEFT] + (strand * rank_tiles + tile) * steps, steps, z, row)
                absorbed = load(tables, (comb[ABSORBED] + strand * rank_tiles + tile,))
                for n in range(sums_at_once()):
                    found[1, row + n] += total(power(products[n]) * absorbed)
                    store_row(captured, (row + n, tile * LANES), products[n])
        for tile in range(order_tiles):
            for row in range(0, TOGETHER, sums_at_once()):
                products = _products(tables, comb[MIX] + (strand * order_tiles + tile) * rank, rank, captured, row)
                for shift in range(shifts):
                    twiddle, of_shift = unwind[0, comb[DFT] + strand * shift % shifts], weights[shift]
                    for n in range(sums_at_once()):
                        at = (row + n, tile * LANES)
                        store_row(of_shift, at, products[n] * twiddle + load_row(of_shift, at, 1))


@part
def _median(values: Any, count: int) -> float:
    """Sorts the first `count`."""
    for n in range(1, count):
        while n and values[n] < values[n - 1]:
            values[n], values[n - 1], n = values[n - 1], values[n], n - 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@kernel
def _evaluate(
    comb: Ints, weights: Any, tables: Floats, levels: Any, rows: Ints, h: Any, noise_var: Floats, sums: Floats
) -> None:
    """One port's channels into `rows` [listener] of h and its variance, and their sums into `sums` [listener, 2].

    `levels` [2, listener] are the power of the noise and of the signal.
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
def _of_reception(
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
    bins, unwind, targets = lists
    h, noise_var, quality = out
    strands, weights, found, spare, levels, sums = space
    residuals[:] = 0
    for first in range(0, len(spectra), TOGETHER):
        some = spectra[first : first + TOGETHER]
        for n, comb in enumerate(combs):
            _fit(comb, some, bins, unwind, tables, strands, weights[n], found[n])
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
    """For a range of receptions.

    Args:
        spectra: [row, place].
        rx_windows: [reception, 5], its range of rows, its range of combs, and the subcarriers from one of a comb's
            to the next.
        counts: [comb, 2], its samples and those that the fit leaves spare.
        lists: For each comb, each sample's place; as [1, sample], what it is multiplied by, and then the DFT's turns;
            and for each shift and listener, the row of the output, or -1.
        out: h and its variance [row, grid], and the samples' SNR and the fit's gain [2, row].
        residuals: [comb].
    """
    z, captured, weights, found, spare, levels, sums = spaces
    space = (z[thread], captured[thread]), weights[thread], found[thread], spare[thread], levels[thread], sums[thread]
    for n in range(first, stop):
        rows, own = slice(rx_windows[n, 0], rx_windows[n, 1]), slice(rx_windows[n, 2], rx_windows[n, 3])
        _of_reception(
            spectra[rows], rx_windows[n, 4], combs[own], counts[own], lists, tables, space, out, residuals[own]
        )


@part
def _cubic(weights: Floats, run: int, twiddles: Any, at: int, step: int) -> Any:
    """What each of a run's four nodes is multiplied by. turns[0, at] takes the first to the run's beginning."""
    return (
        load(weights, (run, 0)) * load_row(twiddles, (0, at), 1),
        load(weights, (run, 1)) * load_row(twiddles, (0, at - step), 1),
        load(weights, (run, 2)) * load_row(twiddles, (0, at - 2 * step), 1),
        load(weights, (run, 3)) * load_row(twiddles, (0, at - 3 * step), 1),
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
    """From [antenna, node] at offset + step * node to [antenna, subcarrier], a run of `step` subcarriers at a time.

    `weights` [run, 8] are those of the run's four nodes for f, and then for its deviation.
    `space` is [thread, 1, 10 step + 32].
    """
    nodes, reach, twiddles = f.shape[1], 5 * step, space[thread]
    for antenna in range(first, stop):
        own, deviations, along = f[antenna], relative_std[antenna], spread(0j)
        for node in range(0, nodes - 1, LANES):
            along += load_row(f, (antenna, node + 1), 1) * conj(load_row(f, (antenna, node), 1))
        angle = np.arctan2(np.float64(total(imag(along))), np.float64(total(real(along)))) / step
        angle = angle if np.isfinite(angle) else 0.0
        twiddle, phasor = complex(np.cos(angle), np.sin(angle)), complex(np.cos(reach * angle), -np.sin(reach * angle))
        for n in range(twiddles.shape[1]):
            twiddles[0, n], phasor = phasor, phasor * twiddle
        like, cubic = 0, _cubic(weights, 0, twiddles, reach, step)
        for run in range(len(weights)):
            node = min(max(run - 2, 0), nodes - 4)
            # Runs end on the nodes, so the first begins before the band.
            begin = max(offset + (run - 1) * step, 0)
            # Those between the band's ends are all alike.
            if not 2 < run <= nodes - 2:
                like, cubic = run, _cubic(weights, run, twiddles, reach + begin - offset - node * step, step)
            value = (
                cubic[0] * own[node] + cubic[1] * own[node + 1] + (cubic[2] * own[node + 2] + cubic[3] * own[node + 3])
            )
            deviation = spread(0.0)
            for n in range(4):
                deviation += load(weights, (like, 4 + n)) * deviations[node + n]
            store_row(coefficient, (antenna, begin), value)
            store_row(std, (antenna, begin), deviation * root(power(value)))
