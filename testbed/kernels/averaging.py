"""The loops over links for the running average of rounds (`calibrate.averaging`), in double precision."""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel, part
from testbed.kernels.sums import ROUNDS, SCATTER, TWO_WAY_SNR

# The linear SNR above which a link counts as clear, and the drop in SNR at which it counts as lost.
CLEAR_SNR, _GONE = 3.0, 30.0
# The rows of the lag's `state` [row, antenna]: the running mean of d, its last value, and its variance in one round.
_MEAN, _LAST, _NOISE, LAG_ROWS = range(4)


def has_gone(snr_before: Any, snr: Any) -> Any:
    """Return whether a link's SNR has dropped so far that the link counts as lost."""
    return snr_before > _GONE * (snr + 0.1)


_has_gone = part(has_gone)


@kernel
def radio_phases(first: Any, second: Any, radio: Any, change: Any, matrix: Any, phasor: Any) -> None:
    """Estimate each radio's phase rotation from the `change` [link] in its links, as unit phasors `phasor` [radio].

    It solves phasor_i = phasor_j change / |change| by least squares, with weights sqrt(|change|). The radio with the
    most weight is held at 1, and so is any with none. `matrix` [radio, radio] is scratch, and must start as zeros.
    """
    count = len(phasor)
    for link in range(len(change)):
        i, j, weight = radio[first[link]], radio[second[link]], np.sqrt(abs(change[link]))
        if i < j and weight > 0:
            matrix[i, j] -= change[link] / weight
    held = 0
    for i in range(count):
        for j in range(i + 1, count):
            matrix[j, i] = matrix[i, j].conjugate()
            matrix[i, i] += abs(matrix[i, j])
            matrix[j, j] += abs(matrix[i, j])
        held = i if matrix[i, i].real > matrix[held, held].real else held
    for i in range(count):
        matrix[i, i], phasor[i] = matrix[i, i] * (1 + 1e-12) + 1e-30, 0
    matrix[held, held] = phasor[held] = 1e6 * matrix[held, held]
    for pivot in range(count):
        for i in range(pivot + 1, count):
            if matrix[i, pivot] != 0:
                share = matrix[i, pivot] * (1 / matrix[pivot, pivot].real)
                phasor[i] -= share * phasor[pivot]
                for j in range(pivot + 1, count):
                    matrix[i, j] -= share * matrix[pivot, j]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            phasor[i] -= matrix[i, j] * phasor[j]
        phasor[i] *= 1 / matrix[i, i].real
    for i in range(count):
        phasor[i] = phasor[i] * (1 / abs(phasor[i])) if abs(phasor[i]) > 1e-300 else 1


@kernel
def level_change(first: Any, second: Any, before: Any, after: Any, levels: Any) -> Any:
    """Return the largest factor by which an antenna's level has risen or fallen, and whether any link is lost.

    An antenna's level is 1 plus the sum of its links' SNRs, `before` or `after` [link]. `levels` [2, antenna] is
    scratch.
    """
    levels[:], any_gone = 1, False
    for link in range(len(first)):
        any_gone = any_gone or _has_gone(before[link], after[link])
        for end in (first[link], second[link]):
            levels[0, end] += before[link]
            levels[1, end] += after[link]
    largest = 1.0
    for antenna in range(levels.shape[1]):
        largest = max(largest, levels[0, antenna] / levels[1, antenna], levels[1, antenna] / levels[0, antenna])
    return largest, any_gone


@kernel
def added_misfit(
    first: Any, second: Any, totals: Any, fade: float, subcarriers: int, noise_span: Any, sums: Any
) -> Any:
    """Measure how much a new round disagrees with the average, as the scatter per subcarrier that merging adds.

    Returns the largest SNR-weighted mean over one antenna's links, the mean over the clear links, and the number of
    independent new samples in those. `totals` are the old, new and merged totals. `sums` [2, antenna] is scratch.
    """
    old, new, merged = totals
    sums[:] = 0
    clear_total, clear_links, clear_samples = 0.0, 0, 0.0
    for link in range(len(first)):
        added, snr = (merged[SCATTER, link] - fade * old[SCATTER, link]) / subcarriers, merged[TWO_WAY_SNR, link]
        # A weak link cannot show a change, so each link is weighted by its SNR.
        for end in (first[link], second[link]):
            sums[0, end] += snr * added
            sums[1, end] += snr
        if snr > CLEAR_SNR:
            clear_total, clear_links = clear_total + added, clear_links + 1
            clear_samples += new[ROUNDS, link] / noise_span[link]
    largest = 0.0
    for antenna in range(sums.shape[1]):
        if sums[1, antenna] > 0:
            largest = max(largest, sums[0, antenna] / sums[1, antenna])
    return largest, clear_total / max(clear_links, 1), clear_samples


@kernel
def pool_precision(pair: Any, totals: Any, noise_span: Any, precision: Any) -> None:
    """Add the precision of each link's phase, over the whole band, to its pair of radios in `precision` [pair, 1].

        precision = (rounds x subcarriers / noise_span) snr^2 / (snr + 1/2)

    `pair` [link] is -1 for a link inside one radio.
    """
    for link in range(len(pair)):
        if pair[link] >= 0:
            snr = totals[TWO_WAY_SNR, link]
            precision[pair[link], 0] += totals[ROUNDS, link] / noise_span[link] * snr**2 / (snr + 0.5)


@kernel
def lag_equations(first: Any, second: Any, change: Any, rotation: Any, kept: float, weight: Any, pull: Any) -> None:
    """Fill the weighted least squares problem for d [antenna], with d_i - d_j = kept angle(change / rotation).

    `weight` [link] is sqrt(|change|) over its largest, plus a floor that keeps antennas with no links solvable. `pull`
    [antenna, 1] is the right-hand side, and must start as zeros.
    """
    largest = 0.0
    for link in range(len(change)):
        weight[link] = np.sqrt(np.sqrt(change[link].real ** 2 + change[link].imag ** 2))
        largest = max(largest, weight[link])
    for link in range(len(change)):
        left, share = change[link] * rotation[link].conjugate(), weight[link] / largest if largest else 0.0
        pulled = np.arctan2(left.imag, left.real) * kept * share
        pull[first[link], 0] += pulled
        pull[second[link], 0] -= pulled
        weight[link] = share + 1e-6


@kernel
def follow_lag(newest: Any, gain: float, noise_gain: float, state: Any) -> None:
    """Move the mean towards d = `newest` [antenna, 1], and the variance towards half the square of d's change."""
    for antenna in range(len(newest)):
        now = newest[antenna, 0]
        state[_NOISE, antenna] += noise_gain * ((now - state[_LAST, antenna]) ** 2 / 2 - state[_NOISE, antenna])
        state[_MEAN, antenna] += gain * (now - state[_MEAN, antenna])
        state[_LAST, antenna] = now


@kernel
def lag_squared(state: Any, reference: int, variances: float, found: Any) -> None:
    """Fill `found` [antenna] with the squared mean less `variances` of one round, both against the reference, or 0."""
    for antenna in range(len(found)):
        noise = state[_NOISE, antenna] + state[_NOISE, reference]
        found[antenna] = max((state[_MEAN, antenna] - state[_MEAN, reference]) ** 2 - variances * noise, 0.0)
