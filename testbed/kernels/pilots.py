"""The inner loops of `phy.separator` and `phy.grid`, which give the equations."""

from typing import Any

from testbed.kernels.lanes import LANES, load, load_complex, load_row, power, root, spread, store, store_row, total
from testbed.kernels.running import Floats, Ints, kernel, part

# A row of the table of combs. The first four are its sizes; then where its lists begin; then where its tables do.
SHIFTS, STEPS, RANK, ORDER, SAMPLES, TARGETS, LEFT, ABSORBED, MIX, BASIS, RAMP, GAINS = range(12)
# A row of the table of receptions.
FIRST_SPECTRUM, LISTENERS, FIRST_COMB, COMBS, SUBCARRIER_STRIDE = range(5)
# A comb with few spare samples borrows this many from the other combs' view of the noise.
BORROWED_SAMPLES = 16
# The residual is a difference of two energies, which single precision gives no closer than this.
LEAST_RESIDUAL = 2e-6


@part
def _fit(
    comb: Ints, spectrum: Any, bins: Ints, unwind: Any, tables: Floats, z: Any, space: Floats, weights: Any
) -> Any:
    """Adds each shift's weights [shift, order] to `weights`. Returns the samples' energy, and that of the fit."""
    shifts, steps, rank = comb[SHIFTS], comb[STEPS], comb[RANK]
    rank_tiles, order_tiles = -(-rank // LANES), -(-comb[ORDER] // LANES)
    energy = explained = spread(0.0)
    for strand in range(shifts):
        first = comb[SAMPLES] + strand * steps
        of_bins, of_unwind = bins[first : first + steps], unwind[first : first + steps]
        for step in range(steps):
            z[0, step] = spectrum[of_bins[step]] * of_unwind[step]
        z[0, steps : steps + LANES] = 0
        for step in range(0, steps, LANES):
            energy += power(load_row(z, (0, step), 1))
        values = z[0]
        for tile in range(rank_tiles):
            left = comb[LEFT] + (strand * rank_tiles + tile) * steps
            # Steps come in fours, so that no sum waits for its own last step.
            one = two = three = four = spread(0j)
            for four_steps in range(steps // 4):
                step = 4 * four_steps
                one += load(tables, (left + step,)) * values[step]
                two += load(tables, (left + step + 1,)) * values[step + 1]
                three += load(tables, (left + step + 2,)) * values[step + 2]
                four += load(tables, (left + step + 3,)) * values[step + 3]
            captured = one + two + three + four
            explained += power(captured) * load(tables, (comb[ABSORBED] + strand * rank_tiles + tile,))
            store(space, (tile,), captured)
        for tile in range(order_tiles):
            mix, mixed = comb[MIX] + (strand * order_tiles + tile) * rank, spread(0j)
            for n in range(rank):
                mixed += load(tables, (mix + n,)) * complex(space[n >> 4, 0, n & 15], space[n >> 4, 1, n & 15])
            for shift in range(shifts):
                turn = unwind[comb[SAMPLES] + shifts * steps + strand * shift % shifts]
                store_row(weights, (shift, tile * LANES), load_row(weights, (shift, tile * LANES), 1) + mixed * turn)
    return total(energy), total(explained)


@part
def _median(values: Any, count: int) -> float:
    """Sorts the first `count`."""
    for n in range(1, count):
        while n and values[n] < values[n - 1]:
            values[n], values[n - 1], n = values[n - 1], values[n], n - 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@part
def _evaluate(
    comb: Ints, weights: Any, tables: Floats, noise: float, signal: float, h: Any, noise_var: Floats, row: int
) -> Any:
    """One port's channel and its variance on the grid. Returns the sums of both."""
    tiles, order = -(-h.shape[1] // LANES), comb[ORDER]
    energy = variances = spread(0.0)
    for tile in range(tiles):
        basis, one, two = comb[BASIS] + tile * order, spread(0j), spread(0j)
        for two_terms in range(order // 2):
            one += load(tables, (basis + 2 * two_terms,)) * weights[2 * two_terms]
            two += load(tables, (basis + 2 * two_terms + 1,)) * weights[2 * two_terms + 1]
        channel = (one + two) * load_complex(tables, (comb[RAMP] + 2 * tile,))
        variance = load(tables, (comb[GAINS] + tile,)) * noise + load(tables, (comb[GAINS] + tiles + tile,)) * signal
        store_row(h, (row, tile * LANES), channel)
        store_row(noise_var, (row, tile * LANES), variance)
        energy, variances = energy + power(channel), variances + variance
    return total(energy), total(variances)


@kernel
def separate(
    spectra: Any,
    receptions: Ints,
    combs: Ints,
    counts: Any,
    lists: tuple[Ints, Any, Ints],
    tables: Floats,
    out: tuple[Any, Floats, Any, Any],
    space: tuple[Any, Floats, Any, Any],
    first: int,
    stop: int,
) -> None:
    """For a range of receptions.

    Args:
        spectra: [listener, FFT bin].
        counts: [comb, 2], its samples and those that the fit leaves spare.
        lists: For each comb, each sample's bin; what it is multiplied by, followed by the DFT's turns; and for each
            listener and shift, the row of the output, or -1.
        out: h and its variance [row, grid]; the samples' SNR and the fit's gain [2, row]; the residual [comb].
    """
    bins, unwind, targets = lists
    h, noise_var, quality, residuals = out
    z, captured, weights, figures = space
    for at in range(first, stop):
        reception = receptions[at]
        for listener in range(reception[LISTENERS]):
            spectrum = spectra[reception[FIRST_SPECTRUM] + listener]
            for n in range(reception[COMBS]):
                which = reception[FIRST_COMB] + n
                weights[n] = 0
                energy, explained = _fit(combs[which], spectrum, bins, unwind, tables, z, captured, weights[n])
                residual = max(energy - explained, LEAST_RESIDUAL * energy)
                figures[0, n], figures[1, n], figures[2, n] = energy, residual, residual / counts[which, 1]
                residuals[which] += residual
            typical = _median(figures[2], reception[COMBS])
            for n in range(reception[COMBS]):
                which = reception[FIRST_COMB] + n
                comb = combs[which]
                noise = (figures[1, n] + BORROWED_SAMPLES * typical) / (counts[which, 1] + BORROWED_SAMPLES)
                signal, in_band = max(figures[0, n] / counts[which, 0] - noise, 0), noise * reception[SUBCARRIER_STRIDE]
                for shift in range(comb[SHIFTS]):
                    row = targets[comb[TARGETS] + listener * comb[SHIFTS] + shift]
                    if row >= 0:
                        energy, variance = _evaluate(comb, weights[n, shift], tables, noise, signal, h, noise_var, row)
                        quality[0, row] = max(energy - variance, 0) / h.shape[1] / in_band if in_band else 0
                        quality[1, row] = in_band * h.shape[1] / variance if variance else 0


@kernel
def fill_in(
    f: Any, relative_std: Any, step: int, offset: int, weights: Floats, turns: Any, coefficient: Any, std: Floats
) -> None:
    """From [antenna, node] at offset + step * node to [antenna, subcarrier], a run of `step` subcarriers at a time.

    `weights` [run, 8] are those of the run's four nodes for f, and then for its deviation.
    `turns` is space [1, 10 step + 16].
    """
    nodes, reach = f.shape[1], 5 * step
    for antenna in range(len(f)):
        own, turn = f[antenna], 0j
        for node in range(1, nodes):
            turn += own[node] * own[node - 1].conjugate()
        turn = (turn / abs(turn)) ** (1 / step) if abs(turn) > 0 else 1 + 0j
        phasor = turn**-reach
        for n in range(turns.shape[1]):
            turns[0, n], phasor = phasor, phasor * turn
        for run in range(len(weights)):
            first = min(max(run - 2, 0), nodes - 4)
            # Runs end on the nodes, so the first begins before the band.
            begin = max(offset + (run - 1) * step, 0)
            value, deviation = spread(0j), spread(0.0)
            for n in range(4):
                moved = own[first + n] * turns[0, reach + begin - offset - (first + n) * step]
                value += load(weights, (run, n)) * moved
                deviation += load(weights, (run, 4 + n)) * relative_std[antenna, first + n]
            value = value * load_row(turns, (0, reach), 1)
            store_row(coefficient, (antenna, begin), value)
            store_row(std, (antenna, begin), deviation * root(power(value)))
