"""Goodness-of-fit statistics for `core.misfit` and `calibrate.jitter`, in double precision.

Arrays are [link], summed over the band, as in `Misfit`. `difference` is the squared reciprocity error in noise
variances, so noise alone makes it about `rounds`, the number of rounds times subcarriers. `scatter` is the part of it
that varies between rounds, and `noise_span` subcarriers share one independent noise sample.
"""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel, part

# The floor on 1 - leverage. A link that dominates more than this is held out only in part, because its leverage varies
# too much across the band.
_LEAST_REDUNDANCY = 0.25
# The factor by which a receiver may understate its noise variance.
_NOISE_MARGIN = 1.5


def tail(samples: Any) -> Any:
    """Return how many times its mean the summed power of this many complex Gaussian samples may reach by chance."""
    return 1 + 4 / np.sqrt(samples) + 8 / samples


_tail = part(tail)


@kernel
def loudness(difference: Any, scatter: Any, rounds: Any, measured: Any, noise_span: Any) -> Any:
    """Return the sums from which `Misfit.variance_inflation` is computed.

    They are: whether noise can explain `difference`, in every link and in total; sum (difference - scatter); the number
    of measured subcarriers; and the number of independent noise samples among those.
    """
    explained, found, stated, lasting, values, samples = True, 0.0, 0.0, 0.0, 0.0, 0.0
    for link in range(len(difference)):
        allowed = _NOISE_MARGIN * rounds[link]
        if difference[link] > allowed and difference[link] > allowed * _tail(max(rounds[link] / noise_span[link], 1.0)):
            explained = False
        found += difference[link]
        stated += allowed
        lasting += difference[link] - scatter[link]
        values += measured[link]
        samples += measured[link] / noise_span[link]
    return explained and not found > stated, lasting, values, samples


@kernel
def excess(difference: Any, strength: Any, rounds: Any, noise_span: Any, found: Any) -> None:
    """Fill `found` with each link's relative residual beyond four standard deviations of the noise:

    max(difference - rounds (1 + 4 / sqrt(n)), 0) / strength,    n = max(rounds / noise_span, 1)
    """
    for link in range(len(found)):
        beyond = difference[link] - rounds[link]
        if beyond > 0:
            beyond -= 4 * rounds[link] / np.sqrt(max(rounds[link] / noise_span[link], 1.0))
        found[link] = 0 if beyond <= 0 or strength[link] == 0 else beyond / strength[link]


@kernel
def hold_out(leverage: Any, difference: Any, scatter: Any, residual: Any, heard: Any, grown: Any) -> Any:
    """Scale the residuals to their leave-one-out values, without fitting again.

        growth = 1 + p (1 / (1 - leverage)^2 - 1),    p = 1 - scatter / difference

    p is the part of the error that persists between rounds. `grown` is multiplied by the growth. Returns the sum of
    residual x growth over the `heard` links that the others can predict, and their number.
    """
    total, count = 0.0, 0
    for link in range(len(grown)):
        redundancy, lasting = 1 - leverage[link], 1 - min(scatter[link] / (difference[link] + 1e-30), 1.0)
        growth = 1 + lasting * (1 / max(redundancy, _LEAST_REDUNDANCY) ** 2 - 1)
        grown[link] *= growth
        if heard[link] and redundancy > _LEAST_REDUNDANCY / 2:
            total, count = total + residual[link] * growth, count + 1
    return total, count


@kernel
def unclosed(pull: Any, precision: Any, noise_span: Any, usable: Any, squared: Any) -> Any:
    """Measure the loop-closure error, from each link's band-averaged error e = pull / precision.

    Returns the chi-square, sum |e|^2 precision / noise_span, and sum |e|^2 over the `usable` links. Those links' |e|^2
    are also written to `squared`.
    """
    total, errors, count = 0.0, 0.0, 0
    for link in range(len(pull)):
        over = 0.0 if precision[link] == 0 else 1 / precision[link]
        chi_square = (pull[link].real ** 2 + pull[link].imag ** 2) * over
        total += chi_square / noise_span[link]
        if usable[link]:
            squared[count] = chi_square * over
            errors, count = errors + chi_square * over, count + 1
    return total, errors


@kernel
def widen(values: Any, further: Any, found: Any) -> None:
    """Add a further error [antenna] to standard deviations [antenna, subcarrier]: found = hypot(values, further)."""
    for antenna in range(len(values)):
        row, into, added = values[antenna], found[antenna], further[antenna] ** 2
        for n in range(len(row)):
            into[n] = np.sqrt(row[n] ** 2 + added)
