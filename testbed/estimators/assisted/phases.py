"""The radios' phases, which change between one use of a matrix and the next.

An oscillator's phase p enters its transmitters as exp(j p) and its receivers as exp(-j p). So with L = diag(exp(j p)),
M becomes L M L. Its diagonal shows only 2 p, and the coupling between radios settles the sign of each exp(j p).
"""

import numpy as np

from testbed.core.arrays import Complex, Index, power
from testbed.estimators.assisted.smooth_matrix import Exchanges

_STEPS = 4


def rotated(links: Exchanges, phasor: Complex) -> Exchanges:
    """Links that L M L fits, as M does. `phasor` is L's diagonal [antenna, round], or [node, antenna, round]."""
    return Exchanges(links.uplink * phasor[..., None], links.downlink / phasor[..., None], links.place)


def refined_phasors(links: Exchanges, matrix: Complex, radio: Index, phasor: Complex) -> Complex:
    """One step from `phasor` [radio, round] towards those at which `matrix` [node, antenna, antenna] fits the links."""
    moved = rotated(links, phasor[radio])
    predicted, factor = moved.compared(matrix)
    left = np.zeros_like(phasor)
    np.add.at(left, radio, np.sum(factor * moved.downlink * predicted.conj(), axis=(0, 3)))
    return phasor * np.exp(0.5j * np.angle(left))


def found_phasors(links: Exchanges, matrix: Complex, radio: Index, guess: Complex) -> Complex:
    """[radio, 1] for links of one round. Of two signs that fit alike, it takes the one nearer to `guess`."""

    def settled(phasor: Complex) -> Complex:
        for _ in range(_STEPS):
            phasor = refined_phasors(links, matrix, radio, phasor)
        return phasor

    def misfit(phasor: Complex) -> float:
        predicted, factor = (moved := rotated(links, phasor[radio])).compared(matrix)
        return float(power(factor * moved.downlink - predicted).sum())

    moved = rotated(links, guess[radio])
    along = (np.arange(len(guess))[:, None] == radio) @ (moved.downlink * moved.compared(matrix)[0].conj())[:, :, 0]
    doubled = np.linalg.eigh(np.einsum("kru,ksu->rs", along, along.conj())).eigenvectors[:, -1:]
    phasor = settled(guess * np.exp(0.5j * np.angle(doubled * doubled[np.abs(doubled).argmax()].conj())))
    if not np.any(matrix[:, radio[:, None] != radio]):
        return phasor
    # Radios couple most with the next in the list, so all those after one are flipped together too.
    order = np.arange(len(phasor))[:, None]
    flips = [order == n for n in range(len(phasor))] + [order >= n for n in range(2, len(phasor) - 1)]
    for _ in range(len(phasor)):
        best = min([phasor, *(np.where(flip, -phasor, phasor) for flip in flips)], key=misfit)
        if best is phasor:
            break
        phasor = settled(best)
    return phasor
