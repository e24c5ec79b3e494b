"""Finds a carrier frequency offset (CFO) of more than half a subcarrier.

A burst's two periods give the CFO only modulo the subcarrier spacing. A Zadoff-Chu pilot that has moved by whole
subcarriers still fits well, at a false delay. What gives it away is power on subcarriers that should be empty.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.phy.delay_fit import Comb, DelayFit, find_window

_MOST_SUBCARRIERS = 32
# A subcarrier counts as fully occupied from this fraction of the pilots' mean power, or from this many times the
# noise. Mixer images and distortion stay under the last fraction.
_OCCUPIED, _OVER_NOISE, _FAINTEST = 0.25, 10.0, 0.02
# The log-likelihood ratio by which the moved pilot must fit better.
_LEAST_NATS = 12.0


class Moved(NamedTuple):
    """The pilots of radio `sender` reach radio `listener` this many subcarriers too high."""

    sender: int
    listener: int
    subcarriers: float


def moved_combs(samples: Complex, combs: Mapping[int, Comb], pilots: Mapping[int, Complex]) -> dict[int, float]:
    """Return the CFO in subcarriers of each comb whose pilot has moved by one or more.

    `samples` [antenna, sample] lie inside the burst, and are longer than one FFT.
    """
    numerology = next(iter(combs.values())).numerology
    size = numerology.fft_size
    first = (samples.shape[1] - size) // 2
    samples = samples - samples[:, first : first + size].mean(axis=1, keepdims=True)
    fraction = float(np.angle(np.vdot(samples[:, :-size], samples[:, size:]))) / (2 * np.pi)
    spectrum = np.fft.fft(samples[:, first : first + size] * np.exp(-2j * np.pi * fraction * np.arange(size) / size))
    heard, bins = power(spectrum).sum(axis=0), numerology.bins[sum(map(np.abs, pilots.values())) > 0]
    # A faded pilot still stands out of the noise, which the emptiest bins give.
    noise = np.quantile(heard, (1 - len(bins) / size) / 2)
    level = min(_OCCUPIED * heard[bins].mean(), max(_OVER_NOISE * noise, _FAINTEST * heard[bins].mean()))
    occupied = np.minimum(heard / (level + np.finfo(float).tiny), 1)
    # The mean was removed, so the carrier's bin says nothing.
    occupied[0] = 0.5
    most = min(_MOST_SUBCARRIERS, size // 4)
    moves = np.arange(-most, most + 1)
    covered = occupied[(bins + moves[:, None]) % size].sum(axis=1)
    likely = [int(moves[n]) for n in np.argsort(-covered)[:3] if covered[n] > covered[most] + 0.5]
    if not likely:
        return {}

    def fitted(index: int, move: int) -> tuple[float, float]:
        """Return the energy that the comb's pilot explains after this move, and the noise power that it leaves."""
        comb = combs[index]
        moved, removed = spectrum[:, (numerology.bins + move) % size], numerology.bins == -move
        window = find_window(comb, comb.subcombs(moved, pilots[index]))
        # The subcarrier that went with the mean is filled in from the fit, or it would count against every move.
        for _ in range(3):
            fit = DelayFit(comb, subcombs := comb.subcombs(moved, pilots[index]), window)
            moved[:, removed] = fit.spectrum(pilots[index])[:, removed]
        noise = float(fit.residual.mean()) / fit.spare_samples
        # A wider delay window absorbs more noise, which is not the pilot's.
        explained = float(power(subcombs).sum()) - noise * len(samples) * int(comb.valid.sum())
        return (explained, noise) if window.detected else (0.0, np.inf)

    found = {}
    for index in combs:
        (explained, noise), move = max((fitted(index, move), move) for move in likely)
        in_place, noise_in_place = fitted(index, 0)
        if noise < 1.5 * noise_in_place and explained - in_place > _LEAST_NATS * noise:
            found[index] = move + fraction
    return found


def offsets_of(moved: Sequence[Moved], radios: int) -> Real:
    """Return each radio's CFO [radio] in subcarriers. The fewest radios that explain `moved` are taken to be off."""
    offsets = np.zeros(radios)
    while moved:
        pairs = np.array(list({(one.sender, one.listener) for one in moved}))
        # A tie goes to the listener. All that it hears has moved, which is easier to detect than one sender of several.
        radio = int(
            (np.bincount(pairs[:, 0], minlength=radios) + 1.01 * np.bincount(pairs[:, 1], None, radios)).argmax()
        )
        own = [one.subcarriers * (1 if one.sender == radio else -1) for one in moved if radio in one[:2]]
        offsets[radio] = sorted(own)[len(own) // 2]
        moved = [one for one in moved if radio not in one[:2]]
    return offsets
