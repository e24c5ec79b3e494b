"""The loops over links of `estimators.misfit` and `calibrate.jitter`, in double precision. Each array is [link]."""

from typing import Any

import numpy as np

from testbed.kernels.backend.compiler import kernel, part

# A link that outweighs all other paths by more is held out only in part: its share varies too much across the band.
_LEAST_REDUNDANCY = 0.25
# A receiver states its noise no better than this.
_MOST_LOUDER = 1.5


def tail(samples: Any) -> Any:
    """How many times its mean the summed power of this many complex Gaussian samples may reach by chance."""
    return 1 + 4 / np.sqrt(samples) + 8 / samples


_tail = part(tail)


@kernel
def loudness(difference: Any, scatter: Any, rounds: Any, measured: Any, noise_span: Any) -> Any:
    """Whether noise can explain every `difference`. Then in all: that less `scatter`, `measured`, and its samples."""
    explained, found, stated, lasting, values, samples = True, 0.0, 0.0, 0.0, 0.0, 0.0
    for link in range(len(difference)):
        allowed = _MOST_LOUDER * rounds[link]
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
    for link in range(len(found)):
        beyond = difference[link] - rounds[link]
        if beyond > 0:
            beyond -= 4 * rounds[link] / np.sqrt(max(rounds[link] / noise_span[link], 1.0))
        found[link] = 0 if beyond <= 0 or strength[link] == 0 else beyond / strength[link]


@kernel
def hold_out(leverage: Any, difference: Any, scatter: Any, residual: Any, heard: Any, grown: Any) -> Any:
    """Multiplies `grown` by each link's growth. Returns the sum of the grown residuals that count, and how many."""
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
    """In all, |pull|^2 in its own variances. `squared` gets the usable links' squared errors, and their sum follows."""
    total, errors, count = 0.0, 0.0, 0
    for link in range(len(pull)):
        over = 0.0 if precision[link] == 0 else 1 / precision[link]
        asked = (pull[link].real ** 2 + pull[link].imag ** 2) * over
        total += asked / noise_span[link]
        if usable[link]:
            squared[count] = asked * over
            errors, count = errors + asked * over, count + 1
    return total, errors


@kernel
def widen(values: Any, further: Any, found: Any) -> None:
    """hypot(values, further) into `found`, for [antenna, subcarrier] and [antenna]."""
    for antenna in range(len(values)):
        row, into, added = values[antenna], found[antenna], further[antenna] ** 2
        for n in range(len(row)):
            into[n] = np.sqrt(row[n] ** 2 + added)
